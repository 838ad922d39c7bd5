"""What every kernel records about a run, and how it writes the outputs."""

from typing import Any, NamedTuple

import numpy as np

from abm.engine.jit import entry, inline

GOING, STOPPED, FAULTY = range(3)

LEDGER = np.dtype(
    [
        ("time", "f8"),
        ("cases", "f8"),
        ("peak", "f8"),
        ("low", "f8"),  # the run stops once its cases are at or below this
        ("high", "f8"),  # or at or above this
        ("most_events", "f8"),  # or once it is seen to be past this many events
        ("first_fadeout", "f8"),
        ("last_fadeout", "f8"),
        ("events", "i8"),
        ("fadeouts", "i8"),
        ("reintroductions", "i8"),
        ("output", "i8"),  # the next output time to record
        ("status", "i8"),
    ],
    align=True,
)

EVENT = np.dtype([("time", "f8"), ("channel", "i8")], align=True)


class Batch(NamedTuple):
    """Runs for a kernel to take up to time `end`; all but the last four are indexed by run.

    `outputs[run, time]` gains each stratum's count at the columns `views[:, stratum]`, and ends
    with the tallies. `cancelled[0]` asks the kernel to give up.
    """

    ledgers: np.ndarray
    streams: np.ndarray
    counts: np.ndarray
    tallies: np.ndarray
    outputs: np.ndarray
    views: np.ndarray
    times: np.ndarray
    end: float
    cancelled: np.ndarray


@inline
def note_cases(ledger: Any, cases: float) -> None:
    """Note that the number of cases has become `cases`, at the ledger's time."""
    if cases == 0 and ledger.cases > 0:
        ledger.fadeouts += 1
        ledger.first_fadeout = min(ledger.first_fadeout, ledger.time)
        ledger.last_fadeout = ledger.time
    elif ledger.cases == 0 and cases > 0 and ledger.fadeouts:
        ledger.reintroductions += 1
    ledger.cases = cases
    ledger.peak = max(ledger.peak, cases)


@inline
def should_stop(ledger: Any) -> bool:
    """Say whether a run has reached one of its limits."""
    outside = ledger.cases <= ledger.low or ledger.cases >= ledger.high
    return outside or ledger.events >= ledger.most_events


@inline
def next_stop(ledger: Any, times: np.ndarray, end: float) -> float:
    """Return the time up to which a run may go before anything has to be recorded."""
    return times[ledger.output] if ledger.output < len(times) else end


@entry
def record(row: np.ndarray, views: np.ndarray, counts: np.ndarray, tallies: np.ndarray) -> None:
    """Write one run's state at one time into its zeroed `row` of the outputs."""
    if len(row):
        for view in range(len(views)):
            for stratum in range(views.shape[1]):
                row[views[view, stratum]] += int(counts[stratum])
        for tally in range(len(tallies)):
            row[len(row) - len(tallies) + tally] = tallies[tally]
