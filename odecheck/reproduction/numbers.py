"""R0 of a scenario, and of each of its cities alone."""

from typing import TYPE_CHECKING

import numpy as np

from abm import Scenario
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.disease_free import disease_free_state
from odecheck.reproduction.linearisation import NextGeneration
from odecheck.scope import require_infection, warn_of_interventions

if TYPE_CHECKING:
    import pandas as pd

    from odecheck.reproduction.periodic import PeriodicGeneration


def invasion(
    field: MeanField, start: np.ndarray | None = None
) -> "NextGeneration | PeriodicGeneration":
    """Return the theory of the first cases that fits the rates: constant, or periodic."""
    require_infection(field.scenario)
    if field.timed:
        from odecheck.reproduction.periodic import PeriodicGeneration

        return PeriodicGeneration(field, start)
    return NextGeneration(field.scenario, field, disease_free_state(field, start))


def r0(scenario: Scenario) -> float:
    """Return the basic reproduction number at the DFE, without imports or interventions.

    With rates that repeat in time it is the periodic R0. It is infinite if some cases stay
    infectious for ever. Raises `ScenarioError`, saying why, where there is none, and warns
    with `TheoryWarning` if there are interventions.
    """
    warn_of_interventions(scenario, "R0")
    return invasion(MeanField(scenario)).r0


def r0_alone(scenario: Scenario) -> "pd.Series":
    """Return each city's R0 with no travel and no mixing with others; NaN for an empty city."""
    import pandas as pd

    require_infection(scenario)
    warn_of_interventions(scenario, "R0")
    strata, cities = scenario.strata, len(scenario.cities)
    home = strata.index(strata.residence, strata.age, strata.compartment)
    field = MeanField(scenario, isolated=True)
    start = np.bincount(home, scenario.initial, strata.size)
    theory = NextGeneration(
        scenario, field, None if field.timed else disease_free_state(field, start)
    )
    roots = theory.separate_roots(strata.location[theory.infected], cities)
    roots[np.bincount(strata.location, theory.dfe, cities) == 0] = np.nan
    return pd.Series(roots, pd.Index(scenario.cities, name="city"), name="R0 alone")
