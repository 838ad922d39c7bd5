"""The arguments that public functions share: a scenario, and the times to report."""

import os

import numpy as np
from numpy.typing import ArrayLike

from abm.errors import ScenarioError, positive, quoted
from abm.scenario.files import load
from abm.scenario.scenario import Scenario

ScenarioLike = Scenario | str | os.PathLike[str]


def as_scenario(scenario: ScenarioLike) -> Scenario:
    """Return a scenario as it is, or load it from a path or a shipped name."""
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, str | os.PathLike):
        return load(scenario)
    fix = "Give a Scenario, a file's path, or a shipped name such as 'sir'."
    if isinstance(scenario, dict):
        fix = "Make one of it with abm.Scenario.from_dict."
    raise ScenarioError(f"{quoted(scenario, 60)} is not a scenario. {fix}")


def output_times(
    scenario: Scenario, times: ArrayLike | None, until: float | None = None
) -> np.ndarray:
    """Return the times to record: those given, or 101 up to `until` or the scenario's duration.

    A single number for `times` is that one time.
    """
    if times is None:
        return np.linspace(0, scenario.duration if until is None else positive("until", until), 101)
    if until is not None:
        raise ScenarioError("times and until both set the end. Give only one of them.")
    try:
        grid = np.atleast_1d(np.array(times, dtype=float))
    except (TypeError, ValueError):
        grid = np.zeros(0)
    usable = grid.ndim == 1 and grid.size and np.isfinite(grid).all()
    if not (usable and grid[0] >= 0 and (np.diff(grid) >= 0).all()):
        raise ScenarioError(
            f"the times {quoted(times)} cannot be used. List finite times from 0 up, in order."
        )
    return grid
