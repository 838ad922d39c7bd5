"""The exact engine against its peers, on one thread."""

import math
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import numpy as np

import abm
from experiments.benchmarks.peers import PEERS
from experiments.benchmarks.timing import Timing, timed
from experiments.benchmarks.workloads import Workload

AGREEMENT = 4  # standard errors; a correct pair is further apart about once in 10,000


def simulate(
    workload: Workload, runs: int, until: float, workers: int = 1, **options: Any
) -> abm.Runs:
    """Run a workload through the public function, on one thread unless told otherwise."""
    times = np.linspace(0, until, workload.outputs) if workload.outputs > 2 else [until]
    return abm.simulate(workload.scenario, runs, 1, times, workers, **options)


def time_workload(workload: Workload, **options: Any) -> tuple[Timing, int]:
    """Return the warm time of a workload, and its events."""
    until = workload.scenario.duration
    simulate(workload, workload.runs, until / 100, **options)
    timing, runs = timed(lambda: simulate(workload, workload.runs, until, **options))
    return timing, int(runs.n_events.sum())


def speed_row(simulator: str, timing: Timing, events: float) -> dict[str, Any]:
    """Return a speed, in millions of events a second, with its range."""
    speeds = [events / seconds / 1e6 for seconds in timing]
    return {
        "simulator": simulator,
        "M events/s": speeds[0],
        "slowest": speeds[2],
        "fastest": speeds[1],
    }


def compare(workload: Workload) -> Iterator[dict[str, Any]]:
    """Yield a row for Fadeout, and one for each peer that is installed."""
    timing, events = time_workload(workload)
    ours = speed_row("fadeout", timing, events)
    yield ours | {"runs/s": workload.runs / timing.seconds}
    # The peers do not count their events; the same process has as many as ours, on average.
    reference = simulate(workload, max(workload.runs, 64), workload.peer_until)
    state = workload.scenario.states.index(workload.watched)
    totals = reference.counts[:, -1, :, state].sum(axis=1)
    for name, (prepare, share, most) in PEERS.items():
        if len(workload.reactions) <= most and (version := installed(name)):
            run, runs = prepare(workload), math.ceil(workload.runs * share)
            timing, theirs = timed(lambda: run(runs, workload.peer_until), 3)  # noqa: B023
            row = speed_row(f"{name} {version}", timing, runs * reference.n_events.mean())
            error = totals.std(ddof=1) * math.sqrt(1 / len(totals) + 1 / runs)
            whole = workload.peer_until == workload.scenario.duration
            yield row | {
                "runs/s": runs / timing.seconds if whole else None,
                "fadeout's lead": ours["M events/s"] / row["M events/s"],
                "means agree": bool(abs(theirs.mean() - totals.mean()) <= AGREEMENT * error),
            }


def installed(package: str) -> str | None:
    """Return a package's version, or None if it is not installed."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
