"""The switches of a batch of runs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from abm import limits
from abm.engine.triggers.layout import RUN, Plan, Watch
from abm.errors import at
from abm.scenario import switches
from abm.scenario.diary import TURN, Diary
from abm.scenario.interventions import Period

_SPARE_TURNS = 15


class Board:
    """Holds the `states` [run, switch], and the turns taken so far."""

    def __init__(
        self, plan: Plan, diary: Diary, streams: np.ndarray, memory: dict[str, np.ndarray]
    ) -> None:
        self._plan, self._switches = plan, plan.scenario.switches
        shape = (len(streams), len(self._switches))
        fresh = np.array([switches.FRESH] * shape[1], switches.STATE)
        self.states = np.tile(fresh.view(np.uint8), (shape[0], 1)).view(switches.STATE)
        self.runs = np.zeros(len(streams), RUN)
        self.runs["due"], self.runs["faulty"] = math.inf, -1
        self.runs["room"] = room = shape[1] + _SPARE_TURNS
        self._turns = np.empty((room, len(streams)), TURN)
        self._arrays = plan.arrays | memory | {"runs": self.runs, "states": self.states}
        self._arrays |= {"streams": streams, "acted": diary.acted, "moved": diary.moved}
        self._arrays["latest"] = np.empty(shape, dtype=np.int32)

    def watch(self, wiring: dict[str, np.ndarray]) -> Watch:
        """Return what a kernel with this wiring needs, with room for more turns in every run."""
        full = self.runs["used"] == self.runs["room"]
        if full.any():
            self.runs["room"][full] *= 2
            with at(self._plan.scenario.source):
                most, fix = limits.INTERVENTION_TIMES, "Give the triggers a smaller `repeat`."
                limits.require(self.runs["used"].max(), most, "turns in one run", fix)
                more = max(self.runs["room"].max() - len(self._turns), 0)
                size = (len(self._turns) + more) * self._turns[0].nbytes
                limits.require(size, limits.OUTPUT_BYTES, "bytes of turns", fix)
            self._turns = np.concatenate([self._turns, np.empty((more, len(full)), TURN)])
        own = {name: wiring[name].copy() for name in ("sums", "work")}
        return Watch(**self._arrays | wiring | own, turns=self._turns)

    def turns(self) -> np.ndarray:
        """Return the turns so far, each run's in order of time."""
        used = self.runs["used"]
        rows = self._turns[: used.max()]
        return rows.ravel().take(np.flatnonzero(np.arange(len(rows))[:, None] < used))

    def alike(self, period: Period, runs: np.ndarray, ignored: Any) -> Iterator[np.ndarray]:
        """Split some runs by the interventions in force, those of `ignored` switches aside."""
        rules = self._switches.rules
        columns = np.flatnonzero(~rules["moves"] & ~ignored)
        on = self.states["phase"][runs][:, columns] == switches.ACTIVE
        if (on == on[0]).all() and not (self._switches.ordered and on.any()):
            yield runs
            return
        if self._switches.ordered:
            starts = np.where(on, self.states["start"][runs][:, columns], math.inf)
            starts = np.hstack([starts, np.tile(period.since, (len(runs), 1))])
            numbers = np.append(rules["intervention"][columns], period.active)
            order = starts[:, np.argsort(numbers, kind="stable")].argsort(axis=1, kind="stable")
            rows = np.hstack([on, order])
        else:
            rows = np.packbits(on, axis=1)
        order = np.lexsort(rows.T)
        edges = np.flatnonzero((np.diff(rows[order], axis=0) != 0).any(axis=1)) + 1
        yield from np.split(runs[order], edges)
