"""What a chunk of a sweep costs besides its runs, and how many cores that lets a sweep feed."""

import tempfile
import time
from typing import Any

import pandas as pd

import abm
from abm import estimates
from abm.progress import Progress
from experiments.commands.script import run_study
from experiments.pools.chunks import LANES
from experiments.pools.remote import connect
from experiments.report import Report, Table
from experiments.sweeps.sweep import sweep

POINTS = 4


def _cpu_seconds(client: Any) -> tuple[float, float]:
    """Return the CPU time of this process, which holds any scheduler, and of the workers."""
    return time.process_time(), sum(client.run(time.process_time).values()) if client else 0.0


def _cost_a_chunk(chunks: int, client: Any) -> list[float]:
    """Time a sweep in many chunks and in few. The runs are the same, so the rest is overhead."""
    scenario = abm.load("two-cities")
    each = max(chunks // POINTS, 2)
    replicates = each * LANES
    costs = []
    for size in (LANES, replicates):
        with tempfile.TemporaryDirectory() as folder:
            before = _cpu_seconds(client)
            vary = {"g": f"0:0.1:{POINTS}"}
            sweep(
                scenario,
                vary,
                replicates,
                1,
                until=1,
                out=folder,
                scheduler=client,
                chunk_size=size,
            )
            costs.append(
                [now - then for now, then in zip(_cpu_seconds(client), before, strict=True)]
            )
    return [1000 * (many - few) / (POINTS * (each - 1)) for many, few in zip(*costs, strict=True)]


def study(
    chunks: int = 400,
    repeats: int = 5,
    cores: int = 1000,
    progress: Progress | None = None,
) -> Report:
    """Measure the CPU time that one more chunk costs, on threads and on a local Dask cluster."""
    repeats, rows = max(repeats, 2), []
    with connect("local", 2) as pool:
        for repeat in range(-1, repeats):  # the first compiles, and is not counted
            threads, _ = _cost_a_chunk(chunks, None)
            rows.append([threads, *_cost_a_chunk(chunks, pool.client)])
            if progress:
                progress(repeat + 2, repeats + 1)
    costs = [estimates.mean(column) for column in zip(*rows[1:], strict=True)]
    places = ["threads, in all", "Dask, client and scheduler", "Dask, worker"]
    table = pd.DataFrame({"where": places, "cpu_ms_a_chunk": costs})
    central = costs[1].value / 1000
    return Report(
        "The overhead of a sweep's chunks",
        f"The client and the scheduler spend {1000 * central:.1f} ms on a chunk, so on one core "
        f"they pass {1 / central:.0f} a second. To keep {cores:,} cores busy, a chunk must last "
        f"{cores * central:.1f} s or more.",
        [Table("overhead", "CPU time, with 95% intervals", table)],
        notes=["The figure for many cores is worked out from two workers on loopback, not tried."],
    )


if __name__ == "__main__":
    run_study(study)
