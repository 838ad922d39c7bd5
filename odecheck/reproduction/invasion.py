"""The theory of the first cases that fits a scenario's rates: constant, or periodic."""

import numpy as np

from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.disease_free import disease_free_state
from odecheck.reproduction.linearisation import NextGeneration
from odecheck.reproduction.periodic import PeriodicGeneration
from odecheck.scope import require_infection

Invasion = NextGeneration | PeriodicGeneration


def invasion(field: MeanField, start: np.ndarray | None = None, held: bool = False) -> Invasion:
    """Linearise where `start` settles or, if it is `held`, at that disease-free state itself."""
    require_infection(field.scenario)
    if field.timed:
        return PeriodicGeneration(field, start, held)
    return NextGeneration(
        field.scenario, field, start if held else disease_free_state(field, start)
    )


def without_people(theory: Invasion) -> float:
    """Return the reproduction number if no person could be infected."""
    return invasion(theory.field.without(theory.field.reported), theory.dfe).r0


def person_to_person(theory: Invasion) -> float | None:
    """Return the people whom one infects, through vectors or not (Roberts and Heesterbeek).

    There is no such number if the vectors can keep the infection without people.
    """
    if without_people(theory) >= 1:
        return None
    if isinstance(theory, NextGeneration):
        return NextGeneration(theory.scenario, theory.field, theory.dfe, theory.field.reported).r0
    return theory.counting(theory.field.reported).r0
