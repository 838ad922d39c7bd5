"""The theory of the first cases that fits a scenario's rates: constant, or periodic."""

import math
from collections.abc import Callable

import numpy as np

from abm.scenario.interventions import Intervention
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.disease_free import disease_free_state
from odecheck.reproduction.linearisation import NextGeneration
from odecheck.reproduction.periodic import PeriodicGeneration
from odecheck.reproduction.repetition import require_repeating
from odecheck.reproduction.timeline import Timeline, repeating, repeats
from odecheck.scope import require_infection

Invasion = NextGeneration | PeriodicGeneration


def invasion(field: MeanField, start: np.ndarray | None = None, held: bool = False) -> Invasion:
    """Linearise where `start` settles or, if it is `held`, at that disease-free state itself."""
    require_infection(field.scenario)
    if field.timed:
        require_repeating(field)
        return PeriodicGeneration(Timeline(field), start, held)
    return NextGeneration(
        field.scenario, field, start if held else disease_free_state(field, start)
    )


def with_interventions(field: MeanField) -> tuple[Invasion, list[str]]:
    """Linearise on the cycle of the interventions that repeat, and say what that leaves out."""
    items, notes = field.scenario.interventions, []

    def named(chosen: Callable[[Intervention], bool]) -> str:
        return ", ".join(f"#{number + 1}" for number, item in enumerate(items) if chosen(item))

    for numbers, why in (
        (named(lambda item: bool(item.trigger)), "they respond to counts"),
        (
            named(lambda item: not (item.trigger or repeats(item))),
            "they act once, or only bring cases",
        ),
    ):
        notes += [f"R0 leaves out interventions {numbers}: {why}."] * bool(numbers)
    if not any(map(repeats, items)):
        return invasion(field), notes
    if numbers := named(lambda item: repeats(item) and item.repeat < math.inf):
        notes.append(f"R0 takes interventions {numbers} to repeat for ever.")
    require_repeating(field)
    timeline = Timeline(field, repeating(items))
    timeline.require_independent("the periodic R0")
    return PeriodicGeneration(timeline), notes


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
