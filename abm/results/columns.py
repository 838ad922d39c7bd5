"""Where each way of counting people lies in a row of the engine's output."""

import math

import numpy as np

from abm.channels.table import Tallies
from abm.scenario.scenario import Scenario


class Columns:
    """The views that a scenario needs, side by side, followed by the tallies."""

    def __init__(self, scenario: Scenario, by_stratum: bool = False, finer: bool = True) -> None:
        strata = scenario.strata
        cities, states = len(scenario.cities), len(scenario.states)
        pairs, ages, compartments = strata.shape
        views: dict[str, tuple[tuple[np.ndarray, ...], tuple[int, ...]]] = {
            "location": ((strata.location, strata.state), (cities, states))
        }
        if finer and pairs > cities:
            views["residence"] = (strata.residence, strata.state), (cities, states)
        if finer and ages > 1:
            views["age"] = (strata.location, strata.age, strata.state), (cities, ages, states)
        if finer and compartments > states:
            views["stage"] = (strata.location, strata.compartment), (cities, compartments)
        if by_stratum:
            views["stratum"] = (np.arange(strata.size),), (strata.size,)
        self._places, columns, start = {}, [], 0
        for name, (index, shape) in views.items():
            columns.append(start + np.ravel_multi_index(index, shape))
            self._places[name] = slice(start, start := start + math.prod(shape)), shape
        self.views = np.array(columns, dtype=np.int64)
        self.tallies, self._first_tally = Tallies(scenario), start
        self.width = start + self.tallies.size

    def view(self, outputs: np.ndarray, name: str) -> np.ndarray:
        """Return one view of outputs [replicate, time, column], without copying it."""
        columns, shape = self._places[name]
        return outputs[..., columns].reshape(outputs.shape[:2] + shape)

    def split(self, outputs: np.ndarray) -> dict[str, np.ndarray]:
        """Return every view, with the incidence and the infections."""
        tallies = outputs[..., self._first_tally :]
        return {name: self.view(outputs, name) for name in self._places} | {
            "incidence": self.tallies.incidence(tallies),
            "infections": self.tallies.infections(tallies),
        }
