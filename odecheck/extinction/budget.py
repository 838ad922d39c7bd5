"""The events that one call may simulate. They are counted, not timed, so every machine agrees."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from abm.errors import OutOfEvents, positive
from abm.scenario.scenario import Scenario

EVENTS = 2e10
_TRIAL = 32
_FEWEST_EVENTS = 1e6


def checked(events: float) -> float:
    """Return a budget of events, which may be infinite."""
    return events if events == math.inf else positive("budget", events)


def events_each(runs: int, events: float) -> float:
    """Return the share of `events` that each may take, of `runs` that advance together."""
    return max(events / runs, _FEWEST_EVENTS)


def trial_runs(replicates: int) -> int:
    """Return how many runs to make first, to see whether all of them could fit."""
    return _TRIAL if replicates >= 8 * _TRIAL else replicates


class Budget:
    """Refuses to go on once more than `events` are spent, by any number of threads."""

    def __init__(self, scenario: Scenario, events: float) -> None:
        self.events, self._spent, self._lock = checked(events), 0.0, threading.Lock()
        self._source, self._limit = scenario.source, self.events

    def spend(self, events: float) -> None:
        """Count events, and raise `OutOfEvents` if there were not so many left."""
        with self._lock:
            self._spent += events
            if self._spent > self._limit:
                raise self._refusal("the runs take")

    @contextmanager
    def making(self, span: range, replicates: int) -> Iterator[float]:
        """Yield what the runs in `span` may spend. The first may not go far past their share."""
        share = 1.0 if span.start else min(max(3 * len(span) / replicates, 0.01), 1.0)
        self._limit = share * self.events
        try:
            yield self._limit - self._spent
        except OutOfEvents:
            pace = f"at the pace of the first {len(span):,}, {replicates:,} runs would take"
            raise self._refusal(pace if share < 1 else "the runs take") from None
        finally:
            self._limit = self.events

    def _refusal(self, what: str) -> OutOfEvents:
        return OutOfEvents(
            f"{self._source}: {what} over {self.events:,.0f} events. Use fewer runs, fewer people "
            "or an earlier end, or allow more with --budget (budget= in Python)."
        )
