"""An expression worked out at many places at once, with its exact partial derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm.scenario import expression as ex
from abm.scenario.curves import Curves
from abm.scenario.functions import FUNCTIONS, Function
from abm.scenario.parameters import Values

Partials = dict[int, Any]


@dataclass(frozen=True)
class Sites:
    """The places at which an expression is read: an entry each in every array.

    `pair` and `age` are the person's own. Inside `among()`, `other` (a pair) and `other_age`
    are those of the person met.
    """

    pair: np.ndarray
    age: np.ndarray
    other: np.ndarray | None = None
    other_age: np.ndarray | None = None


class Formula:
    """An expression as a list of steps on arrays.

    What counts people is read from a vector of aggregates: `locate` gives the position in it of
    such a part, at each site. `reads` lists those positions, an array for each part.
    Each of the `constants`, `clocks`, `inputs` and `steps` fills one of `length` slots.
    """

    def __init__(
        self,
        node: ex.Expression,
        index: dict[str, np.ndarray],
        locate: Callable[[Any], np.ndarray],
    ) -> None:
        self._index, self._locate = index, locate
        self._slots: dict[ex.Expression, int] = {}
        self.constants: list[tuple[int, ex.Expression]] = []
        self.clocks: list[tuple[int, Curves | None, tuple[int, ...]]] = []
        self.inputs: list[int] = []
        self.steps: list[tuple[int, Function, tuple[int, ...]]] = []
        self.reads: list[np.ndarray] = []
        self.length = self._add(node) + 1
        self.constant, self.timed = ex.is_constant(node), ex.is_timed(node)

    def _add(self, node: ex.Expression) -> int:
        if node in self._slots:
            return self._slots[node]
        constant = ex.is_constant(node)
        arguments = (
            ex.children(node) if isinstance(node, ex.Call | ex.Series) and not constant else ()
        )
        inner = tuple(map(self._add, arguments))
        slot = self._slots[node] = len(self._slots)
        if constant:
            self.constants.append((slot, node))
        elif isinstance(node, ex.Call):
            self.steps.append((slot, FUNCTIONS[node.function], inner))
        elif isinstance(node, ex.Time | ex.Series):
            self.clocks.append((slot, node.curves if isinstance(node, ex.Series) else None, inner))
        else:
            self.inputs.append(slot)
            self.reads.append(self._locate(node))
        return slot

    def bind(self, values: Values) -> list[Any]:
        """Work out the constant parts, for `value` and `partials`."""
        bound: list[Any] = [None] * len(self._slots)
        for slot, node in self.constants:
            bound[slot] = values.evaluate(node, **self._index)
        return bound

    def _run(self, bound: Sequence[Any], aggregates: np.ndarray, time: float) -> list[Any]:
        slots = list(bound)
        for slot, curves, inner in self.clocks:
            slots[slot] = (
                curves.at(time, *[slots[k] for k in inner]) if curves else np.float64(time)
            )
        for slot, positions in zip(self.inputs, self.reads, strict=True):
            slots[slot] = aggregates.take(positions, axis=-1)
        for slot, function, inner in self.steps:
            slots[slot] = function.value(*[slots[part] for part in inner])
        return slots

    def value(self, bound: Sequence[Any], aggregates: np.ndarray, time: float) -> Any:
        """Return the value, as an array that broadcasts against the sites."""
        return self._run(bound, aggregates, time)[-1]

    def partials(self, bound: Sequence[Any], aggregates: np.ndarray, time: float) -> list[Any]:
        """Return the derivative by each of `reads`, by forward-mode differentiation."""
        slots = self._run(bound, aggregates, time)
        found: dict[int, Partials] = {slot: {slot: np.float64(1)} for slot in self.inputs}
        for slot, function, inner in self.steps:
            arguments = [slots[part] for part in inner]
            known = [found.get(part, {}) for part in inner]
            found[slot] = _chain(function, slots[slot], arguments, known)
        return [found[len(slots) - 1].get(slot, np.float64(0)) for slot in self.inputs]


def _chain(function: Function, value: Any, arguments: list[Any], known: list[Partials]) -> Partials:
    """Return the partials of a call from those of its arguments."""
    result: Partials = {}
    for slope, partials in zip(function.slopes, known, strict=True):
        if slope and partials:
            factor = slope(value, *arguments)
            for key, partial in partials.items():
                # The argument that min() passes over adds nothing, even with an infinite slope.
                kept = np.where(factor == 0, 0.0, partial) if function.tie else partial
                result[key] = result.get(key, 0.0) + factor * kept
    if function.tie:
        # At a corner, take the derivative on the side where counts rise: they cannot fall below 0.
        tie = function.tie(*arguments)
        for key, partial in result.items():
            result[key] = np.where(tie, function(*(own.get(key, 0.0) for own in known)), partial)
    return result
