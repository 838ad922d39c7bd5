"""Clocks, and the machine that they ran on."""

import os
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

Result = TypeVar("Result")
REPEATS = 5


class Timing(NamedTuple):
    """The median of repeated timings in seconds, and their range."""

    seconds: float
    least: float
    most: float


def cpu_time() -> float:
    """Return the CPU time of this process and of its finished children."""
    children = os.times()
    return time.process_time() + children.children_user + children.children_system


def timed(
    work: Callable[[], Result], repeats: int = REPEATS, clock: Callable[[], float] = cpu_time
) -> tuple[Timing, Result]:
    """Time `work` several times. The caller warms it up first."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        result = work()
        seconds.append(clock() - start)
    seconds.sort()
    return Timing(seconds[len(seconds) // 2], seconds[0], seconds[-1]), result


def machine() -> str:
    """Describe the processor, its vector instructions and Python."""
    from llvmlite import binding

    from abm.engine.ensemble import worker_count

    features = binding.get_host_cpu_features()
    vectors = next((f for f in ("avx512f", "avx2", "sse2", "neon") if features.get(f)), "scalar")
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return (
        f"{next(names, platform.machine())} ({binding.get_host_cpu_name()}, {vectors.upper()}), "
        f"{worker_count(None)} cores, Python {platform.python_version()}"
    )
