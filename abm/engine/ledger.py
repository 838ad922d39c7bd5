"""What every kernel records about a run, and how it writes the outputs."""

from typing import Any, NamedTuple

import numpy as np

from abm.engine.jit import entry, inline

# A kernel hands back a PAUSED run for other parameters, and passes over one that has HELD added.
GOING, STOPPED, FAULTY, PAUSED, HELD = range(5)

LEDGER = np.dtype(
    [
        ("time", "f8"),
        ("infected", "f8"),  # in any species; a fade-out leaves none
        ("cases", "f8"),  # those of them in `Batch.cases`
        ("peak", "f8"),  # of the cases
        ("low", "f8"),  # the run stops once the infected are at or below this
        ("high", "f8"),  # or the cases at or above this
        ("most_events", "f8"),  # or once it is seen to be past this many events
        ("first_fadeout", "f8"),
        ("last_fadeout", "f8"),
        ("events", "i8"),
        ("fadeouts", "i8"),
        ("reintroductions", "i8"),
        ("output", "i8"),  # the next output time to record
        ("status", "i8"),
        ("noise", "u8"),  # the run's key, as in `noise.keys`
    ],
    align=True,
)

EVENT = np.dtype([("time", "f8"), ("channel", "i8")], align=True)


class Batch(NamedTuple):
    """Runs for a kernel to take up to time `end`; the first five arrays are indexed by run.

    `outputs[run, time]` gains each stratum's count at the columns `views[:, stratum]`, and ends
    with the tallies. `cancelled[0]` asks the kernel to give up. `cases` marks the infected strata
    that count as cases.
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
    cases: np.ndarray


@inline
def note_counts(ledger: Any, infected: float, cases: float) -> None:
    """Note the numbers of the infected and of cases, at the ledger's time."""
    if infected == 0 and ledger.infected > 0:
        ledger.fadeouts += 1
        ledger.first_fadeout = min(ledger.first_fadeout, ledger.time)
        ledger.last_fadeout = ledger.time
    elif ledger.infected == 0 and infected > 0 and ledger.fadeouts:
        ledger.reintroductions += 1
    ledger.infected, ledger.cases = infected, cases
    ledger.peak = max(ledger.peak, cases)


@inline
def note_event(ledger: Any, channel: Any) -> None:
    """Note one event of a channel, at the ledger's time."""
    ledger.events += 1
    note_counts(ledger, ledger.infected + channel.infected, ledger.cases + channel.cases)


@inline
def should_stop(ledger: Any) -> bool:
    """Say whether a run has reached one of its limits."""
    outside = ledger.infected <= ledger.low or ledger.cases >= ledger.high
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
