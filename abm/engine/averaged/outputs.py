"""Write a run's counts out, with each pool dealt out in whole people by its shares."""

from typing import Any

import numpy as np

from abm.engine.averaged.layout import Graph
from abm.engine.jit import inline, routine
from abm.engine.ledger import Batch
from abm.scenario.scenario import Scenario


class Moments:
    """Stands in for outputs [run, time, column], keeping only each cell's sum and sum of squares.

    A run adds to them only when its counts change, so they are held as differences in time.
    They wrap round at 2^64, which leaves the squares about the mean exact as long as those fit.
    `first[run, city]` is the first output at which one of the tallies `watched[city]` is not 0.
    """

    def __init__(self, runs: int, times: int, places: tuple[int, int], watched: np.ndarray) -> None:
        self.first, self.watched = np.full((runs, places[0]), times), np.ascontiguousarray(watched)
        self.runs, self._shape = runs, (2, times, *places)
        self.sums = np.zeros((2, times, places[0] * places[1]), dtype=np.int64)

    @staticmethod
    def most_runs(scenario: Scenario) -> int:
        """Return how many runs fit, though their counts differ by twice the whole population."""
        return int(2.0**62 / (scenario.initial.sum() + 1.0) ** 2)

    def add_base(self, first: np.ndarray, end: np.ndarray, row: np.ndarray) -> None:
        """Add the `row` that some runs' changes were from, at the outputs from `first` to `end`."""
        times = self._shape[1]
        runs = np.bincount(first, minlength=times + 1) - np.bincount(end, minlength=times + 1)
        some = np.flatnonzero(runs[:times])
        self.sums[:, some] += runs[some, None] * np.stack([row, row * row])[:, None]

    def mean_and_squares(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean [time, city, state], and the sum of squares about it."""
        sums, squares = self.sums.cumsum(axis=1).reshape(self._shape)
        whole, rest = np.divmod(sums, self.runs)
        squares = (squares - whole * (sums + rest)).view(np.uint64)
        return whole + rest / self.runs, squares - rest * (rest / self.runs)


@routine
def deal(
    graph: Graph, batch: Batch, slot: int, old: float, new: float, row: np.ndarray, output: int
) -> None:
    """Change a slot's people in `row`, and in the moments at `output` unless that is negative.

    Rounding the running total keeps a pool's size, and each place within one of its share.
    """
    dealt = 0
    for position in range(graph.first_place[slot], graph.first_place[slot + 1]):
        place = graph.places[position]
        change = int(new * place.share + 0.5) - int(old * place.share + 0.5) - dealt
        if change:
            dealt += change
            for view in range(len(batch.views)):
                column = batch.views[view, place.stratum]
                if output >= 0:
                    batch.outputs[0, output, column] += change
                    batch.outputs[1, output, column] += change * (2 * row[column] + change)
                row[column] += change


@inline
def note_first(graph: Graph, batch: Batch, run: Any, watched: np.ndarray, first: Any) -> None:
    """Keep `Moments.first` up to date, before a run's next output is recorded."""
    ledger = batch.ledgers[run]
    if graph.clock[0].shown != ledger.events:
        for kind in range(watched.shape[1]):
            for city in range(len(watched)):
                if batch.tallies[run, np.uint64(watched[city, kind])]:
                    first[run, city] = min(first[run, city], ledger.output)


@inline
def record(graph: Graph, batch: Batch, run: Any, row: np.ndarray, summed: bool) -> None:
    """Bring a run's `row` up to date, and write it as its next output."""
    clock, ledger = graph.clock[0], batch.ledgers[run]
    if clock.shown != ledger.events:
        clock.shown = ledger.events
        for position in range(clock.touched):
            slot = np.int64(graph.touched[position])
            if slot < len(graph.base):
                old, new = graph.base[slot] + graph.shown[slot], graph.values[slot]
                if old != new:
                    deal(graph, batch, slot, old, new, row, ledger.output if summed else -1)
                    graph.shown[slot] += new - old
    if not summed:
        written, tallies = batch.outputs[run, ledger.output], batch.tallies[run]
        for column in range(len(row)):
            written[column] = row[column]
        for tally in range(len(tallies)):
            written[np.uint64(len(row) + tally)] = tallies[tally]
    ledger.output += 1


@inline
def withdraw(graph: Graph, batch: Batch, run: Any, row: np.ndarray) -> None:
    """Take a run's changes out of the moments of the outputs that it has not reached."""
    for position in range(graph.clock[0].touched):
        slot = np.int64(graph.touched[position])
        if slot < len(graph.base) and graph.shown[slot]:
            base = graph.base[slot]
            deal(graph, batch, slot, base + graph.shown[slot], base, row, batch.ledgers[run].output)
