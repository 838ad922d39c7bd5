"""The chance of a major outbreak from one case, city by city."""

import numpy as np
import pandas as pd

from abm.errors import ScenarioError
from abm.results.result import labelled
from abm.scenario.scenario import Scenario
from odecheck.extinction.branching_process import Branching, branching
from odecheck.reproduction.start import FAR


def outbreak_by_city(source: Scenario | Branching) -> pd.Series:
    """Return the chance that one newly infected resident, at home, starts a major outbreak.

    The case is in the first state that infection leads to, which `attrs["state"]` names, and its
    age is that of a resident taken at random. Interventions are left out, with a note.
    """
    scenario = source if isinstance(source, Scenario) else source.scenario
    strata, disease, notes = scenario.strata, scenario.disease, []
    entries = [rule.target for rule in disease.rules if rule.reported and rule.target is not None]
    if not entries:
        raise ScenarioError(
            f"{scenario.source}: nothing infects a person, so no outbreak can start."
        )
    if isinstance(source, Scenario):
        if scenario.interventions:
            notes.append("The chance of an outbreak from one case leaves out the interventions.")
        source = branching(scenario.without("interventions") if notes else scenario)
    # That everyone starts at home is no reason for doubt.
    start, settled = (strata.by_residence(c) for c in (scenario.initial, source.generation.dfe))
    if not np.allclose(start, settled, rtol=FAR, atol=scenario.initial @ strata.infected):
        notes += filter(None, [source.start_warning])
    cities, ages = len(scenario.cities), strata.shape[1]
    seeds = strata.index(np.arange(cities)[:, None], np.arange(ages), min(entries))
    group = strata.residence * ages + strata.age
    people = np.bincount(group, scenario.initial * strata.living, cities * ages).reshape(-1, ages)
    people[~people.any(axis=1)] = 1
    chance = np.average(source.outbreak[seeds], axis=1, weights=people)
    found = pd.Series(chance, pd.Index(scenario.cities, name="city"), name="outbreak")
    found.attrs.update(state=scenario.states[strata.state[seeds[0, 0]]], r0=source.r0)
    return labelled(found, scenario, tuple(notes))
