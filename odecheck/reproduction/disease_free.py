"""The disease-free equilibrium: where the start settles once its cases are taken back."""

from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from abm import Scenario
from abm.results.result import labelled
from abm.scenario.arguments import ScenarioLike, as_scenario
from odecheck.ode.integration import Integrator
from odecheck.ode.meanfield import MeanField
from odecheck.ode.steady import settle, slowest_rate, tallies, without_tallies
from odecheck.reproduction.premises import require_listed
from odecheck.reproduction.susceptibles import NoEquilibrium, with_cases, without_cases
from odecheck.scope import warn_of_interventions, warn_of_noise

if TYPE_CHECKING:
    import pandas as pd


_MOST_STEPS = 10_000  # after which a population is taken to cycle for ever
_LAST: WeakKeyDictionary[Scenario, tuple[Any, np.ndarray | None]] = WeakKeyDictionary()


def unsettled(scenario: Scenario, dies_out: bool) -> NoEquilibrium:
    """Return the error for a population that has no level to stay at."""
    fate = "dies out" if dies_out else "keeps growing or never settles"
    return NoEquilibrium(
        f"{scenario.source}: without the disease the population {fate}, so there is no "
        "disease-free equilibrium and no R0. Balance births and deaths, as '* -> new S' does."
    )


def disease_free_state(field: MeanField, start: np.ndarray | None = None) -> np.ndarray:
    """Return the DFE [stratum] of some equations, from `start` or else the scenario's own."""
    scenario = field.scenario
    counts = without_cases(scenario, scenario.initial if start is None else start, field)
    whole, living = field, scenario.strata.living
    field = without_tallies(field).without_infection()
    if field.timed:
        raise NoEquilibrium(
            f"{scenario.source}: the rates of the uninfected change with time, so there is no "
            "disease-free equilibrium. Set the parameters that vary to constants."
        )
    field.check(counts, when="at the start, with no cases")
    healthy, people = ~scenario.strata.infected, counts[living].sum()
    found = settle(field, counts, healthy) if field.linear else _recalled(field, counts, healthy)
    if found is None or (people and not found[living].any()):
        raise unsettled(scenario, found is not None)
    field.check(found, when="at the disease-free equilibrium")
    require_listed(whole, found, held=True)
    return found


def _recalled(field: MeanField, counts: np.ndarray, used: np.ndarray) -> np.ndarray | None:
    """Do as `_followed`, but only once for a scenario's own values: most analyses ask for it."""
    if field.values is not field.scenario.values:
        return _followed(field, counts, used)
    key = b"".join(part.tobytes() for part in (counts, field.weight, field.target))
    last = _LAST.get(field.scenario)
    if last is None or last[0] != (key, field.table.isolated):
        last = _LAST[field.scenario] = (key, field.table.isolated), _followed(field, counts, used)
    return None if last[1] is None else last[1].copy()


def _followed(field: MeanField, counts: np.ndarray, used: np.ndarray) -> np.ndarray | None:
    """Follow nonlinear equations until they are next to an equilibrium, and return that."""
    people, span, steps = max(counts.sum(), 1.0), 10 / slowest_rate(field, counts), 0
    for turn in range(7):
        before = counts
        for step in Integrator(field, counting=False).steps(counts, 0.0, span):
            counts, steps = step.state, steps + 1
            if counts.sum() > 1e12 * people or steps > _MOST_STEPS:
                return None
        found = settle(field, counts, used)
        if found is not None and np.abs(found - counts).sum() <= 1e-6 * max(found.sum(), people):
            return found
        if turn and np.allclose(counts, before, 1e-9, 1e-12 * people):
            return counts  # at rest on a switch, where the flows on either side do not balance
        span *= 10
    return None


def disease_free_strata(scenario: Scenario) -> np.ndarray:
    """Return the DFE as people in each stratum. Interventions and imports are left out."""
    return disease_free_state(MeanField(scenario))


def city_table(scenario: Scenario, counts: np.ndarray) -> "pd.DataFrame":
    """Label an array [city, state]."""
    import pandas as pd

    cities, states = pd.Index(scenario.cities, name="city"), pd.Index(scenario.states, name="state")
    return pd.DataFrame(counts, cities, states)


def dfe(scenario: ScenarioLike) -> "pd.DataFrame":
    """Return the disease-free equilibrium: cities by states, by location.

    It is where the start settles, without interventions or imports, once each case has gone back
    to the state that it could have been infected from. Tallies of the dead are left at 0.

    Args:
        scenario: The model.

    Returns:
        A table of counts, with a row for each city and a column for each state.

    Raises:
        ScenarioError: If the population does not settle.
    """
    scenario = as_scenario(scenario)
    notes = warn_of_interventions(scenario, "the DFE")
    notes += warn_of_noise(scenario)
    counts = scenario.strata.by_location(disease_free_strata(scenario))
    return labelled(city_table(scenario, counts), scenario, notes)


def from_dfe(scenario: ScenarioLike) -> Scenario:
    """Return a copy that starts at the DFE, with its initial cases in place of susceptibles.

    Args:
        scenario: The model.

    Returns:
        The same scenario with another start.
    """
    scenario = as_scenario(scenario)
    kept = scenario.initial * scenario.strata.within([*scenario.infected, *tallies(scenario)])
    return scenario.starting_from(with_cases(scenario, disease_free_strata(scenario), kept))
