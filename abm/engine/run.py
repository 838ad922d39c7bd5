"""One replicate, taken a block of events at a time. It is the history that a batch draws."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from abm.channels.table import CHANNEL, NOBODY, Channels, causes
from abm.engine import ledger as book
from abm.engine import periods
from abm.engine.course import Course
from abm.engine.ledger import Batch
from abm.engine.triggers import boxes, turns
from abm.engine.triggers.layout import Watch
from abm.scenario.moves import Move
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
        self.course = Course(self._kernels, self.batch, seed, np.array([replicate]), shared=False)
        self._periods = scenario.periods()
        self._period = next(self._periods)
        while self._period.end <= self.ledger["time"]:
            self._period = next(self._periods)
        self._moves: Iterator[tuple[Move, np.ndarray]] | None
        self._moves = self.course.enter(self._period, self.batch)
        self._stepper: Any = None
        self._watch: Watch | None = None
        self._responding = False  # in the middle of a moment at which triggers are due
        self._log = np.empty(BLOCK, book.EVENT)
        self.channels: Channels = self._kernels.during(self._period).channels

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
                self._start()
                continue
            if self._responding:
                if (block := self._respond()) is not None:
                    yield block
                continue
            stop = min(until, float(np.nextafter(self._period.end, 0)))
            logged, arrived = self._advance(stop, self._log[:most])
            if logged:
                yield Block(self._log[:logged], self.channels.table)
            elif self.batch.cancelled[0]:
                return
            elif arrived and self.ledger["status"] == book.GOING:
                if self._watch and self._watch.runs["due"][0] <= stop:
                    self._responding = True
                    continue
                if until < self._period.end:
                    return
                self._stepper.leave()
                self._period, self._stepper = next(self._periods), None
                self._moves = self.course.enter(self._period, self.batch)
        if self.ledger["status"] == book.FAULTY:
            raise self.course.fault(self._period, self.batch, 0)

    def _start(self) -> None:
        """Begin afresh from the counts, in the kernel for the interventions that are in force."""
        ((kernel, runs),) = self.course.groups(self._period, np.zeros(1, dtype=np.int64))
        self.course.place(self.batch, kernel, runs)
        self._watch = self.course.watch(kernel)
        self._stepper = kernel.start(self.batch, self._watch)
        self.channels, self.batch = kernel.channels, self._stepper.batch

    def _note_values(self) -> None:
        """Hear that the kernel has changed a city's parameters by itself."""

    def _advance(self, stop: float, log: np.ndarray) -> tuple[int, bool]:
        return self._stepper.advance(stop, log)

    def _respond(self) -> Block | None:
        """Take the next turn of a trigger, and return its move if it has one."""
        assert self._watch
        watch, switch = self._watch, self._stepper.respond()
        if switch == turns.NONE:
            self._responding = False
            if self.ledger["status"] == book.PAUSED:
                self.ledger["status"] = book.GOING
                self._start()
            return None
        if (move := self._kernels.plan.moves[switch]) is None:
            if watch.local[switch]:
                self._note_values()
            return None
        entries = watch.entries[watch.first_entry[switch] : watch.first_entry[switch + 1]]
        move = replace(move, source=entries["source"], target=entries["target"])
        return self._move_block(move, watch.work[:1, : len(entries)])

    def _move_block(self, move: Move, taken: np.ndarray) -> Block:
        table = np.zeros(len(move.source), CHANNEL)
        table["source"], table["target"] = move.source, move.target
        table["slot"] = np.maximum(move.source, 0)
        table["infection"], table["newborn"] = move.infection, move.arrives
        log = np.empty(int(taken.sum()), book.EVENT)
        log["time"] = self.ledger["time"]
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
        if self._watch and self._stepper is not None:
            boxes.note_shift(self._watch, source, target, float(time))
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
