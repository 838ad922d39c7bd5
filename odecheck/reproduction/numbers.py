"""R0 of a scenario, and of each of its cities alone."""

from typing import TYPE_CHECKING

import numpy as np

from abm.results.result import labelled
from abm.scenario.arguments import ScenarioLike, as_scenario
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.disease_free import disease_free_state
from odecheck.reproduction.invasion import invasion, with_interventions
from odecheck.reproduction.linearisation import NextGeneration
from odecheck.reproduction.start import contrast, starting_number
from odecheck.scope import require_infection, warn, warn_of_interventions, warn_of_noise

if TYPE_CHECKING:
    import pandas as pd


def r0(scenario: ScenarioLike, interventions: bool = False) -> float:
    """Return the basic reproduction number at the DFE, without imports or interventions.

    It includes vaccination and any other immunity that lasts. With rates that repeat in time it is
    the periodic R0. With vectors it is for one generation, from person to vector or back. Warns
    with `TheoryWarning` of interventions, and gives the reproduction number at the start if that is
    over 10% away or on the other side of 1.

    Args:
        scenario: The model.
        interventions: Give the periodic R0 with the interventions that repeat, such as a yearly
            campaign, once the uninfected have settled to them. A warning names any others.

    Returns:
        The spectral radius of the next-generation matrix; infinite if some cases never end.

    Raises:
        ScenarioError: If there is none, saying why.

    Example:
        >>> town = odecheck.from_dfe(abm.load("two-cities"))
        >>> round(odecheck.r0(town), 3)
        0.86
    """
    scenario = as_scenario(scenario)
    warn_of_noise(scenario)
    if interventions and scenario.interventions:
        theory, notes = with_interventions(MeanField(scenario))
        for note in notes:
            warn(scenario, note)
        return theory.r0
    warn_of_interventions(scenario, "R0")
    theory = invasion(MeanField(scenario))
    if (number := starting_number(theory, far=0.1)) is not None:
        warn(scenario, f"{contrast(theory, number)} To start there, use from_dfe(scenario).")
    return theory.r0


def r0_alone(scenario: ScenarioLike) -> "pd.Series":
    """Return each city's R0 with no travel and no mixing with others.

    Args:
        scenario: The model, with constant rates.

    Returns:
        R0 by city; NaN for one where nobody lives.
    """
    import pandas as pd

    scenario = as_scenario(scenario)
    require_infection(scenario)
    notes = warn_of_interventions(scenario, "R0")
    notes += warn_of_noise(scenario)
    strata, cities = scenario.strata, len(scenario.cities)
    home = strata.index(strata.group, strata.age, strata.compartment)
    field = MeanField(scenario, isolated=True)
    start = np.bincount(home, scenario.initial, strata.size)
    theory = NextGeneration(
        scenario, field, None if field.timed else disease_free_state(field, start)
    )
    roots = theory.separate_roots(strata.location[theory.infected], cities)
    roots[np.bincount(strata.location, theory.dfe * strata.living, cities) == 0] = np.nan
    table = pd.Series(roots, pd.Index(scenario.cities, name="city"), name="R0 alone")
    return labelled(table, scenario, notes)
