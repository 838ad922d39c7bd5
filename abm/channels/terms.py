"""The parts of rates that change during a run, as one graph of numbered terms.

The first terms are slots, which hold the people in each stratum. Every other term belongs to a
city and follows the terms that it reads, so working through them in order evaluates them all.
"""

import hashlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm.scenario import expression as ex
from abm.scenario.curves import Curves
from abm.scenario.functions import FUNCTIONS
from abm.scenario.scenario import Scenario

# SLOT and CONSTANT are given. The sums read addends[left:right]: a HEADCOUNT or TALLY over slots
# and a MIX over other cities' terms are kept up by differences, and a SUM is added afresh.
# GUARD is `left` where `right` is positive, and 0 elsewhere. The functions of rates follow.
SLOT, CONSTANT, HEADCOUNT, TALLY, MIX, SUM, TIME, SERIES, GUARD = range(9)
OPERATIONS = {name: code for code, name in enumerate(FUNCTIONS, GUARD + 1)}
FUNCTION_OF = {code: FUNCTIONS[name] for name, code in OPERATIONS.items()}
ADD, MULTIPLY, DIVIDE, POWER, MODULO = (OPERATIONS[name] for name in ("+", "*", "/", "^", "mod"))

# What a term depends on, as bits. CASES leaves out N, which counts cases only as people.
# A CONSTANT that is NOISY is a draw of noise: 1, until a kernel gives it a run's own value.
TIMED, COUNTED, MIXED, CASES, NOISY = 1, 2, 4, 8, 16

# With individual traits there are three banks of slots: people, and their summed traits.
PEOPLE, SUSCEPTIBILITY, INFECTIOUSNESS = range(3)

TERM = np.dtype(
    [("index", "u4"), ("left", "u4"), ("right", "u4"), ("operation", "u1"), ("depends", "u1")],
    align=True,
)
ADDEND = np.dtype([("weight", "f8"), ("term", "u4")], align=True)
# Terms with the same label, which stands for a noise and a city, are side by side.
NOISE = np.dtype([("term", "i8"), ("label", "u8"), ("shape", "f8"), ("every", "f8")], align=True)


@dataclass(frozen=True)
class Terms:
    """The graph. `values` holds the constants; `series` is packed as in `TermList.series`."""

    table: np.ndarray
    values: np.ndarray
    city: np.ndarray
    addends: np.ndarray
    series: np.ndarray
    slots: int
    noise: np.ndarray

    def is_one(self, terms: np.ndarray) -> np.ndarray:
        """Mark those of some terms that are always 1."""
        return (self.table["depends"][terms] == 0) & (self.values[terms] == 1)

    def inputs(self, term: int) -> list[int]:
        """Return the terms that a term reads."""
        _, left, right, operation, _ = self.table[term].item()
        if HEADCOUNT <= operation <= SUM:
            return self.addends["term"][left:right].tolist()
        return [left, right] if operation >= GUARD else []

    def cones(self, tops: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """List, in order, the terms that each of `tops` reaches through `wanted` terms alone.

        Those of top i are the rows `starts[i]:starts[i + 1]` of the table returned.
        """
        size, found = len(self.table), list[np.ndarray]()
        top, term = np.arange(len(tops)), tops.astype(np.int64)
        while len(term) or not found:
            found.append(_distinct((top * size + term)[wanted[term]]))
            top, level = found[-1] // size, self.table[found[-1] % size]
            calls = level["operation"] >= GUARD
            sums = (level["operation"] >= HEADCOUNT) & (level["operation"] <= SUM)
            first = level["left"][sums].astype(np.int64)
            each = level["right"][sums] - first
            added = np.repeat(first + each - np.cumsum(each), each) + np.arange(each.sum())
            reads = level["left"][calls], level["right"][calls], self.addends["term"][added]
            top = np.concatenate([top[calls], top[calls], np.repeat(top[sums], each)])
            term = np.concatenate(reads)
        top, term = np.divmod(_distinct(np.concatenate(found)), size)
        return np.searchsorted(top, np.arange(len(tops) + 1)), self.table[term]


def noise_table(scenario: Scenario, name: str, term: np.ndarray, city: np.ndarray) -> np.ndarray:
    """List terms that are a noise's draws in some cities.

    Labels go by names, so a city keeps its draws when others are added or put in another order.
    """
    texts = (f"{name}\0{own}".encode(errors="replace") for own in scenario.cities)
    labels = np.frombuffer(b"".join(hashlib.sha256(text).digest()[:8] for text in texts), "<u8")
    table, noise = np.zeros(len(term), NOISE), scenario.noise[name]
    table["term"], table["label"], table["every"] = term, labels[city], noise.every
    with np.errstate(divide="ignore", over="ignore"):
        table["shape"] = 1 / noise.sd[city] ** 2
    return table


def _distinct(values: np.ndarray) -> np.ndarray:
    """Do as `np.unique` does, by sorting; its hashing is many times slower on millions."""
    values = np.sort(values)
    return values[np.diff(values, prepend=-1) > 0]


class TermList:
    """Terms being added, an array of like ones at a time."""

    def __init__(self) -> None:
        self._size = self._addend_count = 0
        self._parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._addends = [np.zeros(0, ADDEND)]
        self._series: list[float] = []
        self._noise = [np.zeros(0, NOISE)]
        self._packed: dict[Curves, np.ndarray] = {}

    def add(
        self, operation: int, depends: Any, city: Any, left: Any = 0, right: Any = 0, value: Any = 0
    ) -> np.ndarray:
        """Add a term for each entry of the arguments, broadcast, and return their numbers."""
        if operation > GUARD and operation not in FUNCTION_OF:
            raise ValueError(f"there is no operation {operation}")
        city, left, right, value = np.broadcast_arrays(city, left, right, value)
        table = np.zeros(city.size, TERM)
        table["index"] = index = self._size + np.arange(city.size)
        table["operation"], table["depends"] = operation, depends
        table["left"], table["right"] = left.ravel(), right.ravel()
        self._parts.append((table, value.ravel().astype(float), city.ravel()))
        self._size += city.size
        return index.reshape(city.shape)

    def add_sums(
        self, operation: int, depends: int, city: np.ndarray, owner: Any, term: Any, weight: Any
    ) -> np.ndarray:
        """Add a sum for each entry of `city`; `owner` says which of them each addend is in."""
        owner, term, weight = (part.ravel() for part in np.broadcast_arrays(owner, term, weight))
        order = np.argsort(owner, kind="stable")
        addends = np.zeros(len(order), ADDEND)
        addends["term"], addends["weight"] = term[order], weight[order]
        ends = self._addend_count + np.searchsorted(owner[order], np.arange(city.size + 1))
        self._addends.append(addends)
        self._addend_count += len(addends)
        return self.add(operation, depends, city.ravel(), ends[:-1], ends[1:]).reshape(city.shape)

    def series(self, series: ex.Series, leaf: Callable[[ex.Parameter], np.ndarray]) -> np.ndarray:
        """Say where a series is packed, for the places in which `leaf` gives parameters.

        Each curve is packed once, as its length, period, whether linear, times and values.
        """
        if (curves := series.curves) not in self._packed:
            self._packed[curves] = (
                len(self._series) + 3 * np.arange(len(curves)) + 2 * curves.firsts[:-1]
            )
            times, values = curves.times.tolist(), curves.values.tolist()
            for first, end in itertools.pairwise(curves.firsts.tolist()):
                self._series += [end - first, curves.period or 0, curves.linear]
                self._series += times[first:end] + values[first:end]
        return self._packed[curves][leaf(series.curve).astype(np.intp) if series.curve else 0]

    def add_noise(self, scenario: Scenario, name: str, city: Any, drawn_in: Any) -> np.ndarray:
        """Add a term of each `city`, for a noise's draws in the cities `drawn_in`."""
        city, drawn_in = np.broadcast_arrays(city, drawn_in)
        terms = self.add(CONSTANT, NOISY, city, value=1.0)
        self._noise.append(noise_table(scenario, name, terms.ravel(), drawn_in.ravel()))
        return terms

    def finish(self, slots: int) -> Terms:
        """Return the finished graph."""
        table, values, city = zip(*self._parts, strict=True)
        noise = np.concatenate(self._noise, dtype=NOISE)
        return Terms(
            np.concatenate(table, dtype=TERM),
            np.concatenate(values),
            np.concatenate(city),
            np.concatenate(self._addends, dtype=ADDEND),
            np.array(self._series, dtype=float),
            slots,
            noise[np.argsort(noise["label"], kind="stable")],
        )
