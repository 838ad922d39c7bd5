"""What interventions did in some runs, or in the ODE, noted as they do it."""

import math
from typing import Any

import numpy as np

from abm.scenario.scenario import Scenario

# One action of a trigger. `city` is -1 unless each city acts on itself.
TURN = np.dtype(
    [("run", "i8"), ("intervention", "i4"), ("city", "i4")]
    + [(name, "f8") for name in ("start", "end", "moved")]
)


class Diary:
    """Holds `acted` and `moved` [run, intervention], and the turns of the triggers."""

    def __init__(self, scenario: Scenario, runs: int) -> None:
        self._scenario = scenario
        self.acted = np.full((runs, len(scenario.interventions)), math.inf)
        self.moved = np.zeros(self.acted.shape)
        self._latest = np.empty((runs, len(scenario.switches)), dtype=np.int64)
        self._parts, self._rows = [np.zeros(0, TURN)], 0
        self._ends: list[tuple[np.ndarray, Any]] = []

    def note(self, number: int, runs: np.ndarray, time: Any, moved: Any = 0.0) -> None:
        """Note that an intervention acted in some runs."""
        self.acted[runs, number] = np.minimum(self.acted[runs, number], time)
        self.moved[runs, number] += moved

    def begin(self, switch: int, runs: np.ndarray, time: Any, moved: Any = 0.0) -> None:
        """Note that a switch acted in some runs."""
        rule, part = self._scenario.switches.rules[switch], np.empty(len(runs), TURN)
        number = int(rule["intervention"])
        self.note(number, runs, time, moved)
        city = self._scenario.interventions[number].city(rule["group"])
        part["run"], part["intervention"], part["city"] = runs, number, -1 if city is None else city
        part["start"], part["end"], part["moved"] = time, time if rule["moves"] else math.inf, moved
        self._latest[runs, switch] = self._rows + np.arange(len(runs))
        self._parts.append(part)
        self._rows += len(runs)

    def end(self, switch: int, runs: np.ndarray, time: Any) -> None:
        """Note that a switch was undone in some runs."""
        self._ends.append((self._latest[runs, switch], time))

    def turns(self, first: int = 0) -> np.ndarray:
        """Return the turns, each run's in order of time, numbering the runs from `first`."""
        turns = np.concatenate(self._parts)
        for rows, time in self._ends:
            turns["end"][rows] = time
        turns["run"] += first
        return turns
