"""One replicate, taken a block of events at a time. It is the history that a batch draws."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from abm.channels.table import CHANNEL, NOBODY, Channels, causes
from abm.engine import ledger as book
from abm.engine import periods
from abm.engine.ledger import Batch
from abm.scenario.interventions import Move
from abm.scenario.scenario import Scenario

BLOCK = 1 << 15


class Block(NamedTuple):
    """Events in order: `log` has their times and rows of `table`. A move has a table of its own."""

    log: np.ndarray
    table: np.ndarray
    move: Move | None = None


class Events(NamedTuple):
    """Events in order, by stratum and transition; -1 stands for none."""

    time: np.ndarray
    source: np.ndarray
    target: np.ndarray
    transition: np.ndarray


class Run:
    """Replicate `replicate` of `seed`. `batch`, if given, is a batch of one to work in."""

    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        replicate: int = 0,
        batch: Batch | None = None,
        stop_extinct: bool = False,
        method: str = "exact",
    ) -> None:
        self.scenario, self.seed, self.replicate = scenario, seed, replicate
        self.batch = batch or periods.new_batch(scenario, scenario.initial[None], method=method)
        self.ledger = self.batch.ledgers[0]
        self._stop_extinct = stop_extinct
        self._kernels = periods.kernels_for(scenario, method, cases=self.batch.cases)
        self._periods = scenario.periods()
        self._period = next(self._periods)
        while self._period.end <= self.ledger["time"]:
            self._period = next(self._periods)
        self._moves: Iterator[tuple[Move, np.ndarray]] | None = self._enter()
        self._stepper: Any = None
        self._log = np.empty(BLOCK, book.EVENT)
        self.channels: Channels = self._kernels.during(self._period).channels

    def _enter(self) -> Iterator[tuple[Move, np.ndarray]]:
        ids = np.array([self.replicate])
        return periods.enter(self._kernels, self._period, self.batch, self.seed, ids)

    @property
    def counts(self) -> np.ndarray:
        """The people in each stratum now, as floats."""
        return self.batch.counts[0]

    def blocks(self, until: float, most: int = BLOCK) -> Iterator[Block]:
        """Yield the events up to and at `until`, `most` at a time; a move comes whole.

        The run is never ahead of the block last yielded, whose arrays are reused.
        """
        until = float(until)
        while self.ledger["status"] == book.GOING:
            if self._moves is not None:
                if (moved := next(self._moves, None)) is not None:
                    yield self._move_block(*moved)
                    continue
                self._moves = None
                periods.apply_limits(
                    self.scenario, self._period, self.batch.ledgers, self._stop_extinct
                )
                self._stepper = self._start(self._kernels.during(self._period))
                continue
            stop = min(until, float(np.nextafter(self._period.end, 0)))
            logged, arrived = self._advance(stop, self._log[:most])
            if logged:
                yield Block(self._log[:logged], self.channels.table)
            elif self.batch.cancelled[0]:
                return
            elif arrived and self.ledger["status"] == book.GOING:
                if until < self._period.end:
                    return
                self._period, self._stepper = next(self._periods), None
                self._moves = self._enter()
        if self.ledger["status"] == book.FAULTY:
            raise periods.fault(
                self.scenario, self.channels, self.batch, 0, self.seed, self.replicate
            )

    def _start(self, kernel: Any) -> Any:
        stepper = kernel.start(self.batch)
        self.channels, self.batch = kernel.channels, stepper.batch
        return stepper

    def _advance(self, stop: float, log: np.ndarray) -> tuple[int, bool]:
        return self._stepper.advance(stop, log)

    def _move_block(self, move: Move, taken: np.ndarray) -> Block:
        table = np.zeros(len(move.source), CHANNEL)
        table["source"], table["target"] = move.source, move.target
        table["slot"] = move.source
        table["infection"] = move.infection
        log = np.empty(int(taken.sum()), book.EVENT)
        log["time"] = self._period.start
        log["channel"] = np.repeat(np.arange(len(table)), taken[0].astype(np.int64))
        return Block(log, table, move)

    def shift(self, source: int, target: int, time: float) -> None:
        """Move a person at `time`, which the run has reached. Rates follow from then on."""
        self.ledger["time"] = time
        if self._stepper is not None:
            self._stepper.shift(source, target)
        for stratum, change in ((source, -1), (target, 1)):
            if self._stepper is None and stratum != NOBODY:
                self.counts[stratum] += change
        ends = np.array([source]), np.array([target])
        periods.note_moves(self.scenario, self.batch, *ends, np.ones((1, 1)))

    def events(self, until: float) -> Iterator[Events]:
        """Yield the events up to `until` as plain arrays."""
        numbers = (getattr(cause, "transition", None) for cause in causes(self.scenario))
        transition = np.array([NOBODY if number is None else number for number in numbers])
        for log, table, move in self.blocks(until):
            channel = log["channel"]
            which = np.full(len(log), NOBODY) if move else transition[table["cause"][channel]]
            yield Events(
                log["time"].copy(), table["source"][channel], table["target"][channel], which
            )
