"""What the theory needs of a scenario, and the warnings for what it leaves out."""

import warnings
from typing import TYPE_CHECKING

from abm.errors import ScenarioError

if TYPE_CHECKING:
    from abm.scenario.scenario import Scenario


class TheoryWarning(UserWarning):
    """A result leaves out part of the scenario, or assumes something that is not true of it."""


def require_infection(scenario: "Scenario") -> None:
    """Refuse a scenario that has no infected state."""
    if not scenario.infected:
        raise ScenarioError(
            f"{scenario.source}: no state is infected, so there is no R0 and nothing can die out. "
            "List the infected states in disease.infected."
        )


def warn(scenario: "Scenario", message: str, stacklevel: int = 3) -> None:
    """Give a `TheoryWarning`, at the line that called the caller."""
    warnings.warn(f"{scenario.source}: {message}", TheoryWarning, stacklevel=stacklevel)


def warn_of_interventions(scenario: "Scenario", result: str) -> tuple[str, ...]:
    """Say that `result` is for the values before any intervention, and return that as a note."""
    if not scenario.interventions:
        return ()
    repeating = any(item.repeat > 1 and not item.trigger for item in scenario.interventions)
    note = f"{result} leaves out the interventions, and is for the values before any."
    warn(
        scenario,
        f"{note} "
        + "Some repeat: for their periodic R0, use r0(scenario, interventions=True). " * repeating
        + "If that is what you want, pass scenario.without('interventions').",
        stacklevel=4,
    )
    return (note[0].upper() + note[1:],)


def noise_notes(scenario: "Scenario") -> tuple[str, ...]:
    """Return a note that the theory takes any noise as 1."""
    note = (
        f"The theory takes the noise {', '.join(scenario.noisy)} as 1, its mean. Runs with noise "
        "vary more, and their mean and their chance of dying out can differ too."
    )
    return (note,) if scenario.noisy else ()


def warn_of_noise(scenario: "Scenario") -> tuple[str, ...]:
    """Warn of the `noise_notes`, and return them."""
    for note in (notes := noise_notes(scenario)):
        warn(scenario, f"{note} Simulate, or pass scenario.without('noise').", stacklevel=4)
    return notes


def warn_of_susceptibility(scenario: "Scenario") -> tuple[str, ...]:
    """Say that the ODE misses the most susceptible going first, and return that as a note."""
    if "susceptibility" not in scenario.traits:
        return ()
    note = (
        "ODE gives everyone the mean susceptibility, so it overstates the outbreaks of people "
        "who differ."
    )
    warn(scenario, f"the {note} Simulate, or pass scenario.without('individuals').", stacklevel=4)
    return (f"The {note}",)
