"""Run the chosen benchmarks and report them."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import pandas as pd

import abm
from abm.errors import unknown
from abm.progress import Progress
from experiments.benchmarks import (
    agents,
    averaging,
    cliffs,
    leaping,
    noise,
    scaling,
    speed,
    triggers,
)
from experiments.benchmarks.peers import PEERS
from experiments.benchmarks.timing import machine
from experiments.benchmarks.workloads import WORKLOADS
from experiments.report import Report, Status, Table

Rows = Callable[[], Iterable[dict[str, Any]]]


def _against_peers(name: str) -> Iterable[dict[str, Any]]:
    return speed.compare(WORKLOADS[name]())


def benchmark(
    names: Sequence[str], leapt: abm.Scenario, progress: Progress, state: abm.Scenario | None = None
) -> Report:
    """Run the named parts: by default the four workloads, or `all` for everything."""
    parts: dict[str, tuple[str, Rows]] = {
        **{name: (f"Workload {name}", partial(_against_peers, name)) for name in WORKLOADS},
        "seasons": ("SEIR in one city, with seasons and a power", cliffs.seasons),
        "cities": ("SEIR with round trips between all cities", cliffs.cities),
        "triggers": ("Speed with a trigger, as a share of that without", triggers.costs),
        "noise": ("Speed with daily noise, beside that without", noise.costs),
        "agents": ("Tracking the people of two-cities", agents.tracking),
        "million": ("SEIR among a million tracked people", agents.million),
        "leap": (f"Tau-leaping (approximate): {leapt.source}", partial(leaping.speed, leapt)),
        "leap-error": ("The error of tau-leaping", leaping.error),
        "averaged": (
            f"Averaged travel (approximate): {state.source if state else 'an invented state'}",
            partial(averaging.speed, state),
        ),
        "averaged-error": ("The error of averaging, in two towns", averaging.error),
        "threads": ("Threads", scaling.threads),
        "growth": ("Growth", scaling.growth),
        "start-up": ("Start-up", scaling.start_up),
    }
    for name in set(names) - {*parts, "all"}:
        raise unknown("benchmark", name, [*parts, "all"])
    chosen = list(parts if "all" in names else dict.fromkeys(names or WORKLOADS))
    tables: list[Table] = []
    for name in chosen:
        progress(len(tables), len(chosen))
        title, rows = parts[name]
        tables.append(Table(name.replace("-", "_"), title, pd.DataFrame(list(rows()))))
    notes = [
        "Times are warm CPU times on one thread, as the median and range of repeats. "
        "Threads and start-up are wall times. All seeds are fixed."
    ]
    if "ring" in chosen:
        notes.append("On the ring, only rebop is run, and only to t = 10.")
    if missing := [name for name in (*PEERS, "laser-generic") if not speed.installed(name)]:
        notes.append(f"Not installed: {', '.join(missing)}. The `bench` extra brings them.")
    differs = any(table.frame.get("means agree", pd.Series()).eq(False).any() for table in tables)
    return Report(
        "Benchmarks",
        f"Measured on {machine()}." + " A peer's mean differs from ours." * differs,
        tables=tables,
        notes=notes,
        status=Status.FAILED if differs else Status.OK,
    )
