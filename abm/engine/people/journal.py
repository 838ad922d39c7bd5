"""Copy a tracked run by replaying it, which needs nothing of any kernel but its determinism."""

import hashlib
from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np

from abm.channels.table import NOBODY
from abm.engine.people.run import TrackedRun
from abm.engine.run import BLOCK, Block
from abm.errors import ScenarioError
from abm.scenario.scenario import Scenario
from abm.version import ENGINE_VERSION

_CHANGE, _TRACE, _END = range(3)
# What was done; the events and moves before it; whether the run had gone on from the last of
# those up to `time`; and a change's arguments. All are exact in doubles.
_FIELDS = ("action", "events", "moves", "waited", "time", "row", "target")


class JournalledRun(TrackedRun):
    """A `TrackedRun` that notes what is done to it from outside, and so can be pickled."""

    def __init__(self, scenario: Scenario, seed: int, replicate: int) -> None:
        super().__init__(scenario, seed, replicate)
        self._journal = array("d")
        self._events = self._moves_made = 0
        self._waited, self._now = False, 0.0

    def trails(self, until: float, most: int = BLOCK) -> Iterator[tuple[Block, np.ndarray]]:
        """Yield as `TrackedRun.trails` does, keeping count."""
        for block, trail in super().trails(until, most):
            self._events += 0 if block.move else len(trail)
            self._moves_made += block.move is not None
            self._waited, self._now = False, float(self.ledger["time"])
            yield block, trail
        self._waited, self._now = True, until

    def change(self, row: int, target: int, time: float) -> int:
        """Change a person as `TrackedRun.change` does, and note it."""
        if row != NOBODY and self.people.rows["stratum"][row] == target:
            return row
        self._journal.extend(self._entry(_CHANGE, time, row, target))
        self._waited, self._now = False, time
        return super().change(row, target, time)

    def trace_infectors(self) -> None:
        """Draw infectors from now on, and note it."""
        self._journal.extend(self._entry(_TRACE, self._now))
        super().trace_infectors()

    def _entry(self, action: int, time: float, row: int = 0, target: int = 0) -> tuple[float, ...]:
        return action, self._events, self._moves_made, self._waited, time, row, target

    def _fingerprint(self) -> str:
        people, used = self.people, self.people.stock["rows"][0]
        digest = hashlib.sha256(f"{ENGINE_VERSION} {self._events}".encode())
        for part in (self.head_counts, people.ids[:used], people.rows["stratum"][:used]):
            digest.update(part.astype("<i8").tobytes())
        return digest.hexdigest()

    def __reduce__(self) -> tuple[Any, ...]:
        journal = self._journal + array("d", self._entry(_END, self._now))
        state = ENGINE_VERSION, journal, self._fingerprint()
        return type(self), (self.scenario, self.seed, self.replicate), state

    def __setstate__(self, state: tuple[Any, array, str]) -> None:
        version, journal, fingerprint = state
        if version != ENGINE_VERSION:
            raise ScenarioError(
                f"this model was saved by engine version {version}, and this is {ENGINE_VERSION}, "
                "which draws other histories. Open it with the Fadeout that saved it."
            )
        for entry in np.reshape(journal, (-1, len(_FIELDS))):
            action, events, moves, waited, time, row, target = entry.tolist()
            while self._events < events or self._moves_made < moves:
                most = int(min(max(events - self._events, 1), BLOCK))
                self._require(next(self.trails(time, most), None) is not None)
            if waited:
                self._require(next(self.trails(time), None) is None)
            if action == _CHANGE:
                rows = self.people.rows["stratum"][: self.people.stock["rows"][0]]
                self._require(row < 0 or (row < len(rows) and rows[int(row)] >= 0))
                self.change(int(row), int(target), time)
            elif action == _TRACE:
                self.trace_infectors()
        self._require(self._fingerprint() == fingerprint)

    def _require(self, same: bool) -> None:
        if not same:
            raise ScenarioError(
                f"{self.scenario.source}: the saved model's history does not repeat here, as when "
                "two machines round exp or log differently. Open it where it was saved."
            )
