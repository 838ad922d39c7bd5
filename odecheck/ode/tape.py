"""All the rates of a small model in a dozen NumPy calls.

On short arrays the cost is in the calls. So the steps of every formula share one vector of
registers, and those that apply the same function are taken together as soon as they are ready.
"""

from typing import Any, NamedTuple

import numpy as np

from abm.scenario.curves import Curves
from abm.scenario.functions import Function
from odecheck.ode.aggregates import Aggregates, Bound
from odecheck.ode.formula import Formula

MOST_REGISTERS = 6000
_MOST_SLOPES = 40_000  # registers times tallies


class _Step(NamedTuple):
    """Sets the registers `out` to a function of others or, with no function, to a sum's cells."""

    function: Function | None
    out: Any
    arguments: tuple[np.ndarray, ...]
    sum: int = -1


class Loaded(NamedTuple):
    """The `registers` with their constants set, and the `weights` of each sum."""

    registers: np.ndarray
    weights: list[np.ndarray]


class Tape:
    """The `formulas` of the flows, each with its number of sites, and the sums that they read."""

    def __init__(self, aggregates: Aggregates, formulas: list[tuple[Formula, int]]) -> None:
        self._sums, self._size = aggregates.sums, aggregates.size
        self._steps: list[_Step] = []
        self._constants: list[list[tuple[int, np.ndarray]]] = []
        self._clocks: list[tuple[Curves | None, list[np.ndarray]]] = []
        for number, item in enumerate(self._sums):
            body, cells = self._add(item.formula, item.sites), np.arange(aggregates.size)
            arguments = body[item.column], np.asarray(item.present)[item.column]
            self._steps.append(_Step(None, cells[item.cells], arguments, number))
        rates = np.concatenate([self._add(*formula) for formula in formulas])
        tallies = aggregates.tallies.tocoo()
        counted, row = np.unique(tallies.row, return_inverse=True)
        self._tallied, self._counted = (row, tallies.col.astype(int), tallies.data), len(counted)
        self._place = self._arrange(counted)
        self._rates = self._place[rates]
        self._clocks = [(curves, [self._place[k] for k in own]) for curves, own in self._clocks]
        self._tallies = None
        if max(self._size, tallies.shape[1]) * len(counted) <= _MOST_SLOPES:
            self._tallies = aggregates.tallies[counted].toarray()

    def _add(self, formula: Formula, sites: int) -> np.ndarray:
        """Give registers to a formula's slots, and return those of its value."""
        slots = list(self._size + np.arange(formula.length * sites).reshape(formula.length, sites))
        self._size += formula.length * sites
        for slot, read in zip(formula.inputs, formula.reads, strict=True):
            slots[slot] = read
        self._constants.append([(slot, slots[slot]) for slot, _ in formula.constants])
        for slot, curves, inner in formula.clocks:
            self._clocks.append((curves, [slots[part] for part in (slot, *inner)]))
        for slot, function, inner in formula.steps:
            self._steps.append(_Step(function, slots[slot], tuple(slots[part] for part in inner)))
        return slots[-1]

    def _arrange(self, counted: np.ndarray) -> np.ndarray:
        """Merge the steps; return each register's new place, where every step fills a slice."""
        steps = [step for step in self._steps if len(step.out)]
        maker = np.full(self._size, -1)
        for number, step in enumerate(steps):
            maker[step.out] = number
        needs = [{*maker[np.concatenate(step.arguments)].tolist()} - {-1} for step in steps]
        chain = [0] * len(steps)  # the longest that waits for each
        for number in reversed(range(len(steps))):
            for other in needs[number]:
                chain[other] = max(chain[other], chain[number] + 1)
        waiting, merged = set(range(len(steps))), []
        while ready := [n for n in sorted(waiting) if waiting.isdisjoint(needs[n])]:
            first = steps[max(ready, key=chain.__getitem__)]
            alike = [n for n in ready if steps[n].function is first.function]
            alike = [n for n in alike if steps[n].sum == first.sum]
            waiting.difference_update(alike)
            parts = [(steps[n].out, *steps[n].arguments) for n in alike]
            out, *arguments = map(np.concatenate, zip(*parts, strict=True))
            merged.append(first._replace(out=out, arguments=tuple(arguments)))
        order = np.concatenate([counted, *(step.out for step in merged)])
        place = np.argsort(np.append(order, np.setdiff1d(np.arange(self._size), order)))
        self._steps = [
            step._replace(
                out=slice(int(place[step.out[0]]), int(place[step.out[-1]]) + 1),
                arguments=tuple(place[part] for part in step.arguments),
            )
            for step in merged
        ]
        return place

    def load(self, sums: Bound, constants: list[list[Any]]) -> Loaded:
        """Take in what `bind` gives for the sums, and for each formula."""
        registers = np.zeros(self._size)
        bounds = [bound for bound, _ in sums] + constants
        for slots, bound in zip(self._constants, bounds, strict=True):
            for slot, out in slots:
                registers[self._place[out]] = bound[slot]
        return Loaded(registers, [weight for _, weight in sums])

    def _run(self, loaded: Loaded, counts: np.ndarray, time: float) -> np.ndarray:
        values, (row, column, share) = loaded.registers.copy(), self._tallied
        values[: self._counted] = np.bincount(row, counts[column] * share)
        for curves, (out, *inner) in self._clocks:
            values[out] = curves.at(time, *[values[k] for k in inner]) if curves else time
        for function, out, arguments, number in self._steps:
            if function is None:
                body, present = values[arguments[0]], values[arguments[1]]
                terms = loaded.weights[number] * np.where(present > 0, body, 0.0)
                values[out] = np.bincount(self._sums[number].row, terms, out.stop - out.start)
            elif len(arguments) == 2:
                values[out] = function.value(values[arguments[0]], values[arguments[1]])
            else:
                values[out] = function.value(values[arguments[0]])
        return values

    def rates(self, loaded: Loaded, counts: np.ndarray, time: float) -> np.ndarray:
        """Return the value of the formulas for each flow, at `counts` [stratum]."""
        return self._run(loaded, counts, time)[self._rates]

    def slopes(
        self, loaded: Loaded, counts: np.ndarray, time: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the same with its derivatives [flow, stratum].

        None leaves it to the formulas: for a large model, at a corner, or if one is undefined.
        """
        if self._tallies is None:
            return None
        values, slopes = self._run(loaded, counts, time), np.eye(self._size, self._counted)
        for function, out, arguments, number in self._steps:
            if function is None:
                terms = loaded.weights[number][:, None] * slopes[arguments[0]]
                np.add.at(slopes[out], self._sums[number].row, terms)
                continue
            given = [values[part] for part in arguments]
            if function.tie and function.tie(*given).any():
                return None
            for slope, part in zip(function.slopes, arguments, strict=True):
                if slope:
                    slopes[out] += (slopes.take(part, 0).T * slope(values[out], *given)).T
        found = slopes[self._rates]
        return (values[self._rates], found @ self._tallies) if np.isfinite(found).all() else None
