"""Take a batch of runs through a scenario's interventions.

A run has one stream for its events and one for its moves, and both last to its end. So it is the
run without an intervention until that acts, and uses much the same random numbers afterwards.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from abm.channels.table import Tallies
from abm.engine import draws, noise, periods, seeds
from abm.engine import ledger as book
from abm.engine.averaged.census import Census
from abm.engine.ledger import Batch
from abm.engine.periods import Kernels
from abm.engine.pools import Pools
from abm.engine.tree.driver import TreeKernel
from abm.engine.triggers.board import Board
from abm.engine.triggers.layout import Watch, kind_of
from abm.errors import RateError, at
from abm.scenario import switches
from abm.scenario.diary import Diary
from abm.scenario.interventions import Active, Period
from abm.scenario.moves import Move


class Course:
    """What has been done to the runs of a batch. With `shared`, it stays in the present thread."""

    def __init__(
        self, kernels: Kernels, batch: Batch, seed: int, replicates: np.ndarray, shared: bool
    ) -> None:
        self.kernels, self.seed, self.replicates = kernels, seed, replicates
        self.scenario = scenario = kernels.scenario
        self._diary = Diary(len(replicates), len(scenario.interventions))
        self.board: Board | None = None
        batch.streams[:] = seeds.streams(seed, replicates, "events", 0)
        if scenario.noisy:
            batch.ledgers["noise"] = noise.keys(seed, replicates)
        if scenario.interventions:
            self._streams = seeds.streams(seed, replicates, "moves")
        if len(scenario.switches):
            memory = kernels.memory() if shared else kernels.plan.memory()
            self.board = Board(kernels.plan, self._diary, self._streams, memory)
        # The pools that each averaged run was last in, by their `id`.
        self._pooled = np.zeros(len(replicates), dtype=np.int64)
        self._pools: dict[int, Pools] = {}

    @property
    def diary(self) -> Diary:
        """What the interventions have done so far."""
        if self.board:
            self._diary.turns = self.board.turns()
        return self._diary

    def groups(self, period: Period, runs: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
        """Yield each kernel that some of `runs` now need, with those runs."""
        if not self.board:
            yield self.kernels.during(period), runs
            return
        board, kernels, local = self.board, self.kernels, self.kernels.local
        for own in board.alike(period, runs, local):
            shared = self.scenario.switches.in_force(period, board.states[own[0]], local)
            if not local.any():
                yield kernels.under(shared), own
            elif (regional := kernels.regional(shared)) is None:
                for part in board.alike(period, own, np.False_):
                    yield kernels.under(self.in_force(period, part[0])), part
            elif isinstance(regional, TreeKernel) and periods.fits(regional.channels):
                # Until a city acts, a run must be in the kernel that it would be in without.
                on = (board.states["phase"][own][:, local] == switches.ACTIVE).any(axis=1)
                parts = (kernels.under(shared), own[~on]), (regional, own[on])
                yield from (part for part in parts if len(part[1]))
            else:
                yield regional, own

    def in_force(self, period: Period, run: int) -> tuple[Active, ...]:
        """Return the interventions whose values now apply in a run."""
        if not self.board:
            return period.active
        return self.scenario.switches.in_force(period, self.board.states[run])

    def watch(self, kernel: Any) -> Watch | None:
        """Return what a kernel needs to follow the triggers, if there are any."""
        return self.board.watch(self.kernels.wiring(kernel)) if self.board else None

    def enter(self, period: Period, batch: Batch) -> Iterator[tuple[Move, np.ndarray]]:
        """Start a period for the runs that are going, yielding each move once it is applied."""
        ledgers = batch.ledgers
        # A run that starts from a later state has met this period's moves already.
        due = ledgers["time"] < period.start if period.number else ledgers["time"] <= 0
        runs = np.flatnonzero(due & (ledgers["status"] == book.GOING))
        if not len(runs) or not self.scenario.interventions:
            return
        ledgers["time"][runs] = period.start
        for number, since in zip(period.active, period.since, strict=True):
            if since == period.start:
                self._diary.note(number, runs, since)
        if not period.moves:
            return
        averaged = isinstance(batch.counts, Census)
        for kernel, own in self.groups(period, runs) if averaged else [(None, runs)]:
            self.place(batch, kernel, own, period.moves)
            for move in period.moves:
                yield self._move(batch, move, own, period.start, getattr(kernel, "pools", None))

    def place(
        self, batch: Batch, kernel: Any, runs: np.ndarray, moves: tuple[Move, ...] = ()
    ) -> None:
        """Draw where the pooled of averaged runs are, if a kernel or some moves need to know."""
        if not isinstance(census := batch.counts, Census) or not self.scenario.interventions:
            return
        for label in np.unique(self._pooled[runs]).tolist():
            if label and (moves or label != id(kernel.pools)):
                due = np.zeros(len(census), dtype=bool)
                due[runs] = self._pooled[runs] == label
                due &= batch.ledgers["status"] == book.GOING
                census.pools = self._pools[label]
                census.scatter(self.scenario.strata, kernel.pools, moves, self._streams, due)
        # After moves the runs are in no pools, until a kernel gathers them again.
        self._pooled[runs] = 0 if moves else id(kernel.pools)
        self._pools[id(kernel.pools)] = kernel.pools
        self._pools = {key: self._pools[key] for key in np.unique(self._pooled).tolist() if key}

    def _move(
        self, batch: Batch, move: Move, runs: np.ndarray, time: float, pools: Pools | None
    ) -> tuple[Move, np.ndarray]:
        counts: Any = batch.counts
        if move.shares is not None:
            pool = np.tile(draws.conditional(move.shares), (len(runs), 1))
        else:
            move = counts.narrow(move) if isinstance(counts, Census) else move
            pool = np.ascontiguousarray(counts[:, move.source][runs])
        if move.size:
            totals = self._totals(batch, move, pools)[runs] if move.reads_counts else None
            with at(self.scenario.source):
                move = move.sized(time, totals, pool.any(axis=1))
        amounts = np.zeros(len(runs)) + (move.count if move.fraction is None else move.fraction)
        streams, drawn = self._streams[runs], np.zeros_like(pool)
        draws.take_each(streams, kind_of(move), amounts, pool, drawn, np.zeros(pool.shape[1]))
        taken = np.zeros((len(counts), pool.shape[1]))
        self._streams[runs], taken[runs] = streams, drawn
        if not move.arrives:
            counts[:, move.source] -= taken
        if not move.leaves:
            counts[:, move.target] += taken
        periods.note_moves(self.scenario, batch, move.source, move.target, taken)
        self._diary.note(move.number, runs, time, drawn.sum(axis=1))
        return move, taken

    def _totals(self, batch: Batch, move: Move, pools: Pools | None) -> np.ndarray:
        """Return what a move's size reads [run, count]. The pooled count by their shares."""
        assert move.size
        rows, size = move.size.gauge.rows(move.size.group).toarray(), self.scenario.strata.size
        weights = rows[:, :size]
        if pools:
            weights = np.array([pools.gather(row * pools.share)[pools.slot] for row in weights])
        read = np.flatnonzero(weights.any(axis=0))
        totals = Tallies(self.scenario).infections(batch.tallies) @ rows[:, size:].T
        # Unlike a product of matrices, this rounds alike in a batch of any size.
        return totals + np.einsum("rs,cs->rc", batch.counts[:, read], weights[:, read])

    def run(self, batch: Batch, stop_extinct: bool) -> None:
        """Take a batch through every period up to its end."""
        ledgers, status = batch.ledgers, batch.ledgers["status"]
        for period in self.scenario.periods():
            if period.start > batch.end or batch.cancelled[0]:
                break
            for _ in self.enter(period, batch):
                pass
            periods.apply_limits(self.scenario, period, ledgers, stop_extinct)
            times = batch.times[: np.searchsorted(batch.times, period.end)]
            part = batch._replace(times=times, end=min(batch.end, np.nextafter(period.end, 0)))
            # Those that have just stopped go too, since a kernel may have outputs to fill for them.
            runs = np.flatnonzero(ledgers["time"] < period.end)
            while len(runs) and not batch.cancelled[0]:
                for kernel, own in self.groups(period, runs):
                    self._run_kernel(kernel, part, own, period)
                runs = np.flatnonzero(status == book.PAUSED)
                status[runs] = book.GOING
            if not (status == book.GOING).any():
                break

    def _run_kernel(self, kernel: Any, batch: Batch, runs: np.ndarray, period: Period) -> None:
        self.place(batch, kernel, runs)
        status, held = batch.ledgers["status"], np.full(len(batch.ledgers), book.HELD)
        held[runs] = 0
        status += held
        kernel.run(batch, self.watch(kernel))
        status -= held
        for run in np.flatnonzero(status == book.FAULTY)[:1]:
            raise self.fault(period, batch, run)

    def fault(self, period: Period, batch: Batch, run: int) -> RateError:
        """Return the error for a run that met a rate or a size that it cannot use."""
        scenario, board, replicate = self.scenario, self.board, self.replicates[run]
        if board and (switch := board.runs["faulty"][run]) >= 0:
            move, time = self.kernels.plan.moves[switch], batch.ledgers["time"][run]
            assert move
            where, wrong = f" (seed {self.seed}, replicate {replicate})", board.runs["wrong"][run]
            return RateError(f"{scenario.source}: {move.fault(wrong, time, where)}")
        channels = self.kernels.channels(self.in_force(period, run))
        return periods.fault(scenario, channels, batch, run, self.seed, replicate)
