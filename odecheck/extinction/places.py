"""The chance of a major outbreak from one case, city by city."""

import numpy as np
import pandas as pd

from abm.errors import ScenarioError
from abm.results.result import labelled
from abm.scenario.scenario import Scenario
from odecheck.epidemic.major import major_size
from odecheck.extinction.branching_process import ConstantBranching, at_own_start, branching, solved
from odecheck.extinction.changing import ChangingBranching, passing_warning
from odecheck.extinction.fate import Branching
from odecheck.reproduction.start import FAR


def outbreak_by_city(source: Scenario | Branching) -> pd.Series:
    """Return the chance that one newly infected resident, at home, starts a major outbreak.

    The case is in the first state that infection leads to, which `attrs["state"]` names, and its
    age and commute are those of a resident taken at random. Interventions are left out, with a
    note. A scenario with constant rates that starts far from its DFE is taken as it starts.
    """
    scenario = source if isinstance(source, Scenario) else source.scenario
    strata, disease, notes = scenario.strata, scenario.disease, []
    entries = [rule.target for rule in disease.rules if rule.reported and rule.target is not None]
    if not entries:
        raise ScenarioError(
            f"{scenario.source}: nothing infects a person, so no outbreak can start."
        )
    unsolved = isinstance(source, Scenario)
    if isinstance(source, Scenario):
        if scenario.interventions:
            notes.append("The chance of an outbreak from one case leaves out the interventions.")
        source = branching(scenario.without("interventions") if notes else scenario)
    # That everyone starts at home is no reason for doubt.
    dfe = source.lines.dfe if isinstance(source, ChangingBranching) else source.uninfected()
    start, settled = strata.by_residence(scenario.initial), strata.by_residence(dfe)
    if not np.allclose(start, settled, rtol=FAR, atol=scenario.initial @ strata.infected):
        if unsolved and isinstance(source, ConstantBranching):
            notes.append(
                "The chance of an outbreak from one case is for the people as they start, which "
                f"is far from the DFE, where R0 is {source.r0:.3g}."
            )
            source = solved(at_own_start(source.generation))
        else:
            notes += filter(None, [source.start_warning])
    cities, ages = len(scenario.cities), strata.shape[1]
    pairs = strata.joined_by(min(entries))
    seeds = strata.index(pairs[:, None], np.arange(ages), min(entries))
    group = strata.residence * ages + strata.age
    people = np.bincount(group, scenario.initial * strata.living, cities * ages).reshape(-1, ages)
    people[~people.any(axis=1)] = 1
    chances = source.outbreak[seeds]
    if isinstance(source, ChangingBranching):
        size, position = major_size(scenario), np.cumsum(strata.infected)[seeds] - 1
        reaching = source.reached(lambda going, _: going[:, position], size)
        notes.append(f"The chance of an outbreak is for a case at t = {source.start:g}.")
        worst = np.argmax(reaching - chances)
        if passing_warning(chances.flat[worst], reaching.flat[worst], size):
            chances = reaching.round(3)
            notes.append(
                f"Outbreaks can be large and still end, so it is that of {size:,.0f} infections."
            )
    home = strata.pair_residence[pairs]
    chance = np.average(chances, axis=1, weights=people[home])
    chance = np.bincount(home, chance * strata.pair_share[pairs])
    found = pd.Series(chance, pd.Index(scenario.cities, name="city"), name="outbreak")
    found.attrs["state"] = scenario.states[strata.state[seeds[0, 0]]]
    if not (scenario.timed and chance.any()):  # the periodic R0 takes a while
        found.attrs["r0"] = source.r0
    return labelled(found, scenario, tuple(notes))
