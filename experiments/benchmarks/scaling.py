"""How time and memory grow with threads and with the work, and how long starting takes."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import abm
from abm.engine.ensemble import worker_count
from experiments.benchmarks.speed import simulate
from experiments.benchmarks.timing import timed
from experiments.benchmarks.workloads import WORKLOADS, ring, sir


def threads() -> Iterator[dict[str, Any]]:
    """Yield the gain in wall time from using every core, on each kernel."""
    cores = worker_count(None)
    for name, runs in (("two-cities", 256 * cores), ("ring", 2 * cores)):
        workload = WORKLOADS[name]()
        run = partial(simulate, workload, runs, workload.scenario.duration)
        simulate(workload, 1, 1e-9)
        one, every = (timed(partial(run, workers=n), 3, time.perf_counter)[0] for n in (1, cores))
        yield {"workload": name, "threads": cores, "gain": one.seconds / every.seconds}


def _cost(what: str, size: int, work: Callable[[], Any]) -> dict[str, Any]:
    timing, result = timed(work, 3)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    each = timing.seconds / result.n_events.sum() * 1e9
    return {
        "more": what,
        "size": size,
        "seconds": timing.seconds,
        "ns/event": each,
        "MB": peak / 1e6,
    }


def growth() -> Iterator[dict[str, Any]]:
    """Yield the cost of an event, and the peak memory, as each dimension grows tenfold."""
    for cities in (10, 100, 1000, 10_000):
        workload = ring(cities)
        simulate(workload, 1, 1e-9)
        yield _cost("cities", cities, partial(simulate, workload, max(1000 // cities, 1), 100))
    for people in (10**5, 10**6, 10**7):
        workload = sir(people, people // 1000, 250, 251, 32)
        yield _cost("people", people, partial(simulate, workload, 32, 250))
    small = WORKLOADS["outbreaks"]().scenario
    for runs in (10**4, 10**5, 10**6):
        yield _cost(
            "replicates", runs, partial(abm.summarise, small, runs, 1, range(0, 201, 20), 1)
        )


def start_up() -> Iterator[dict[str, Any]]:
    """Yield the wall time of whole commands, with an empty compile cache and then a full one."""
    with tempfile.TemporaryDirectory() as cache:
        Path(cache, "ring.toml").write_text(ring(100).scenario.to_toml(), encoding="utf-8")
        for command, repeats, state in (
            ("--help", 5, ""),
            ("run two-cities", 1, "first"),
            ("run two-cities", 5, "warm"),
            ("run ring.toml", 1, "first on the tree kernel"),
        ):
            start = partial(
                subprocess.run,
                [sys.executable, "-m", "experiments", *command.split()],
                env=os.environ | {"FADEOUT_CACHE": cache},
                cwd=cache,
                check=True,
                capture_output=True,
            )
            timing, _ = timed(start, repeats, time.perf_counter)
            yield {"command": f"fadeout {command}", "cache": state, **timing._asdict()}
