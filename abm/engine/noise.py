"""Draw noise, as a pure function of the seed, the replicate, the noise, the city and the interval.

Each draw hashes those into a generator of its own (Salmon and others' counter-based scheme), so a
run carries no state for it, and arms that are compared share it whatever else they do. To a kernel
a draw is a constant term, which it replaces at the end of the interval. It then gives up its
pending event, which is exact since waits have no memory.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype

from abm import limits
from abm.channels.terms import noise_table
from abm.engine import draws, seeds
from abm.engine.jit import entry, inline, intrinsic
from abm.scenario.noise import require_end
from abm.scenario.scenario import Scenario

# A gamma of small shape would often round to 0, which has no logarithm and no inverse.
LEAST = 1e-20
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def keys(seed: int, replicates: np.ndarray) -> np.ndarray:
    """Return the number from which all of each replicate's noise follows."""
    return seeds.streams(seed, replicates, "noise")["word0"]


@intrinsic
def new_stream(_: Any) -> Any:
    """Return a generator's state on the caller's stack."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():
            words = builder.alloca(ir.IntType(64), 4)
        return builder.bitcast(words, context.get_value_type(signature.return_type))

    return from_dtype(seeds.STREAM)(), emit


@inline
def _interval(time: float, every: float) -> float:
    """Return the k for which `time` is from k x `every` up to (k + 1) x `every`, as those round."""
    number = np.floor(time / every)
    return number + ((number + 1) * every <= time) - (number * every > time)


@inline
def _draw(key: Any, source: Any, interval: float) -> float:
    if source.shape == math.inf:
        return 1.0
    stream = new_stream()
    run, turn = draws.mixed(key ^ source.label), np.uint64(interval) * _GOLDEN
    stream.word0 = draws.mixed(run + turn)
    stream.word1 = draws.mixed(stream.word0 + key)
    stream.word2 = draws.mixed(stream.word0 + source.label)
    stream.word3 = draws.mixed(stream.word0 + _GOLDEN)
    return max(draws.gamma(stream, source.shape) / source.shape, LEAST)


@entry
def redraw(table: np.ndarray, values: np.ndarray, key: Any, time: float, due: float) -> float:
    """Give the terms of `table` their `values` at `time`, and return when one next changes.

    `due` is what the last call for this run returned, or 0 if there was none.
    """
    ends = math.inf
    for position in range(len(table)):
        source = table[position]
        if position and source.label == table[position - 1].label:
            values[source.term] = values[table[position - 1].term]
            continue
        interval = _interval(time, source.every)
        if interval * source.every >= due:
            values[source.term] = _draw(key, source, interval)
        ends = min(ends, (interval + 1) * source.every)
    return ends


@entry
def _tabulate(table: np.ndarray, keys: np.ndarray, times: np.ndarray, out: np.ndarray) -> None:
    for run in range(len(keys)):
        for moment in range(len(times)):
            redraw(table, out[run, moment], keys[run], times[moment], 0.0)


def values_at(
    scenario: Scenario, name: str, seed: int, replicates: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Return the values [replicate, time, city] that runs give a noise."""
    cities = np.arange(len(scenario.cities))
    require_end({name: scenario.noise[name]}, times.max())
    size = 8 * len(replicates) * len(times) * len(cities)
    limits.require(size, limits.OUTPUT_BYTES, "bytes of output", "Ask for fewer times.")
    out = np.empty((len(replicates), len(times), len(cities)))
    table = noise_table(scenario, name, cities, cities)
    _tabulate(table, keys(seed, replicates).copy(), np.array(times, dtype=float), out)
    return out
