"""The disease-free equilibrium: where the start settles once its cases are taken back."""

from typing import TYPE_CHECKING

import numpy as np

from abm import Scenario, ScenarioError
from abm.scenario import expression as ex
from odecheck.ode.integration import Integrator
from odecheck.ode.meanfield import MeanField
from odecheck.ode.steady import settle, slowest_rate
from odecheck.scope import warn_of_interventions

if TYPE_CHECKING:
    import pandas as pd


class NoEquilibrium(ScenarioError):
    """The uninfected population does not settle."""


def unsettled(scenario: Scenario, dies_out: bool) -> NoEquilibrium:
    """Return the error for a population that has no level to stay at."""
    fate = "dies out" if dies_out else "keeps growing or never settles"
    return NoEquilibrium(
        f"{scenario.source}: without the disease the population {fate}, so there is no "
        "disease-free equilibrium and no R0. Balance births and deaths, as '* -> new S' does."
    )


def susceptible_state(scenario: Scenario) -> str:
    """Return the first uninfected state that others can infect, or else the first uninfected."""
    disease = scenario.disease
    exposed = {
        disease.compartments[rule.source][0]
        for rule in disease.rules
        if rule.infection and rule.source is not None and not ex.is_constant(rule.rate)
    }
    healthy = [state for state in scenario.states if state not in scenario.infected]
    if not healthy:
        raise NoEquilibrium(
            f"{scenario.source}: every state is infected, so there is no disease-free state. "
            "Add an uninfected one."
        )
    return next((state for state in healthy if state in exposed), healthy[0])


def without_cases(scenario: Scenario, counts: np.ndarray) -> np.ndarray:
    """Return `counts` [..., stratum] with every case put back in the susceptible state."""
    strata, susceptible = scenario.strata, scenario.disease.span(susceptible_state(scenario))[0]
    grid = np.array(counts, dtype=float).reshape(-1, *strata.shape)
    infected = strata.infected.reshape(strata.shape)
    grid[..., susceptible] += (grid * infected).sum(axis=-1)
    return np.where(infected, 0.0, grid).reshape(counts.shape)


def disease_free_state(field: MeanField, start: np.ndarray | None = None) -> np.ndarray:
    """Return the DFE [stratum] of some equations, from `start` or else the scenario's own."""
    scenario, field = field.scenario, field.without_infection()
    counts = without_cases(scenario, scenario.initial if start is None else start)
    if field.timed:
        raise NoEquilibrium(
            f"{scenario.source}: the rates of the uninfected change with time, so there is no "
            "disease-free equilibrium. Set the parameters that vary to constants."
        )
    field.check(counts, when="at the start, with no cases")
    healthy, people = ~scenario.strata.infected, counts.sum()
    found = settle(field, counts, healthy) if field.linear else _followed(field, counts, healthy)
    if found is None or (people and not found.any()):
        raise unsettled(scenario, found is not None)
    field.check(found, when="at the disease-free equilibrium")
    return found


def _followed(field: MeanField, counts: np.ndarray, used: np.ndarray) -> np.ndarray | None:
    """Follow nonlinear equations until they are next to an equilibrium, and return that."""
    integrator, people = Integrator(field, counting=False), max(counts.sum(), 1.0)
    span = 10 / slowest_rate(field, counts)
    for _ in range(7):
        for step in integrator.steps(counts, 0.0, span):
            counts = step.state
            if counts.sum() > 1e12 * people:
                return None
        found = settle(field, counts, used)
        if found is not None and np.abs(found - counts).sum() <= 1e-6 * max(found.sum(), people):
            return found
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


def dfe(scenario: Scenario) -> "pd.DataFrame":
    """Return the disease-free equilibrium: cities by states, by location.

    It is where the start settles once its cases are made susceptible again, without
    interventions or imports. Raises `ScenarioError` if the population does not settle.
    """
    warn_of_interventions(scenario, "the DFE")
    return city_table(scenario, scenario.strata.by_location(disease_free_strata(scenario)))


def with_cases(scenario: Scenario, counts: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """Return disease-free `counts` with `cases` [stratum] in place of some of their neighbours.

    Cases come from the residents of their city who are in the susceptible state, or from all
    its residents if those are too few.
    """
    strata, cities = scenario.strata, len(scenario.cities)
    needed = np.bincount(strata.residence, cases, cities)
    pool = counts * (strata.state == scenario.states.index(susceptible_state(scenario)))
    enough = np.bincount(strata.residence, pool, cities) >= needed
    pool = np.where(enough[strata.residence], pool, counts)
    held = np.bincount(strata.residence, pool, cities)
    share = np.minimum(np.divide(needed, held, out=np.zeros(cities), where=held > 0), 1.0)
    return counts - pool * share[strata.residence] + cases


def from_dfe(scenario: Scenario) -> Scenario:
    """Return a copy that starts at the DFE, with its initial cases in place of susceptibles."""
    cases = scenario.initial * scenario.strata.infected
    return scenario.starting_from(with_cases(scenario, disease_free_strata(scenario), cases))
