"""Expressions as immutable trees, and their value as arrays."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import numpy as np

from abm.scenario.curves import Curves
from abm.scenario.functions import FUNCTIONS

Where = Literal["city", "home", "other"]


@dataclass(frozen=True)
class Number:
    """A literal."""

    value: float


@dataclass(frozen=True)
class Noise(Number):
    """A random draw in some city. To all but the engine it is a number: its mean, 1."""

    value: float = 1.0
    name: str = ""
    where: Where = "city"


@dataclass(frozen=True)
class Parameter:
    """A parameter where the person is, where they live, or where the other person lives."""

    name: str
    where: Where = "city"


@dataclass(frozen=True)
class Count:
    """The people present in a state, over the scale; everyone when `state` is None."""

    state: str | None


@dataclass(frozen=True)
class Time:
    """The time, `t`."""


@dataclass(frozen=True)
class Series:
    """A tabulated function of time.

    If it differs by city, `curve` is a built-in parameter that says which of the `curves` to read.
    So it is placed as a parameter is, and is one expression however many cities there are.
    """

    name: str
    curves: Curves
    curve: Parameter | None = None

    @property
    def period(self) -> float | None:
        """The time after which it repeats, if it does."""
        return self.curves.period


@dataclass(frozen=True)
class Call:
    """An operator or function in `FUNCTIONS`, with one or two arguments."""

    function: str
    arguments: tuple["Expression", ...]


@dataclass(frozen=True)
class Mix:
    """The sum of `body` over cities by the mixing weights; an empty city adds nothing."""

    body: "Expression"


@dataclass(frozen=True)
class Contacts:
    """The sum of `body` over age groups by the contact matrix; an empty group adds nothing.

    Counts and parameters in `body` are those of the age group that is met. `part` says which of
    the scenario's matrices it is.
    """

    body: "Expression"
    part: int = 0


@dataclass(frozen=True)
class Among:
    """The sum of the weight `body` over the people present in `state`, over the scale."""

    state: str | None
    body: "Expression"


Expression = Number | Parameter | Count | Time | Series | Call | Mix | Contacts | Among

ONE = Number(1.0)


def children(node: Expression) -> tuple[Expression, ...]:
    """Return the expressions directly inside `node`."""
    if isinstance(node, Call):
        return node.arguments
    if isinstance(node, Series) and node.curve:
        return (node.curve,)
    return (node.body,) if isinstance(node, Mix | Contacts | Among) else ()


def walk(node: Expression) -> Iterator[Expression]:
    """Yield `node` and everything inside it."""
    stack = [node]
    while stack:
        yield (top := stack.pop())
        stack.extend(children(top))


def rewrite(node: Expression, change: Callable[[Expression], Expression]) -> Expression:
    """Return `node` with `change` applied to every part, innermost first."""
    if isinstance(node, Call):
        node = Call(node.function, tuple(rewrite(part, change) for part in node.arguments))
    elif isinstance(node, Mix | Contacts | Among):
        node = replace(node, body=rewrite(node.body, change))
    elif isinstance(node, Series) and node.curve:
        node = replace(node, curve=cast(Parameter, change(node.curve)))
    return change(node)


def relocate(node: Expression, where: Where) -> Expression:
    """Return `node` with its plain parameters and noise read at `where`."""

    def change(part: Expression) -> Expression:
        if isinstance(part, Parameter | Noise) and part.where == "city":
            return replace(part, where=where)
        return part

    return rewrite(node, change)


def parameter_names(node: Expression) -> set[str]:
    """Return the names of the parameters in `node`."""
    return {part.name for part in walk(node) if isinstance(part, Parameter)}


def noise_names(node: Expression) -> set[str]:
    """Return the names of the noise in `node`."""
    return {part.name for part in walk(node) if isinstance(part, Noise)}


def is_timed(node: Expression) -> bool:
    """Say whether `node` changes with time."""
    return any(isinstance(part, Time | Series) for part in walk(node))


def is_constant(node: Expression) -> bool:
    """Say whether `node` is made of numbers and parameters alone."""
    return all(isinstance(part, Number | Parameter | Call) for part in walk(node))


def times(left: Expression, right: Expression) -> Expression:
    """Return the product of two expressions."""
    return right if left == ONE else left if right == ONE else Call("*", (left, right))


def total(terms: Sequence[Expression]) -> Expression:
    """Return the sum of one or more expressions, as a shallow tree."""
    half = len(terms) // 2
    return Call("+", (total(terms[:half]), total(terms[half:]))) if half else terms[0]


def factorise(
    node: Expression, belongs: Callable[[Expression], bool] = is_constant
) -> tuple[Expression, Expression]:
    """Split a product in two: the factors for which `belongs` holds, and the rest."""
    if belongs(node):
        return node, ONE
    if not (isinstance(node, Call) and node.function in ("*", "/")):
        return ONE, node
    left, right = (factorise(part, belongs) for part in node.arguments)
    first, second = (
        times(a, b) if node.function == "*" or b == ONE else Call("/", (a, b))
        for a, b in zip(left, right, strict=True)
    )
    return first, second


def clock(node: Expression, time: Any, leaf: Callable[[Parameter], Any]) -> Any:
    """Return `t` or a series at `time`, in the places for which `leaf` gives parameters."""
    if not isinstance(node, Series):
        return time
    return node.curves.at(time, leaf(node.curve) if node.curve else 0)


def evaluate(node: Expression, leaf: Callable[[Any], Any]) -> Any:
    """Work out `node` with NumPy, asking `leaf` for all but numbers and calls.

    Undefined arithmetic gives NaN or infinity, without a warning.
    """

    def value(part: Expression) -> Any:
        if isinstance(part, Number):
            return np.float64(part.value)
        if isinstance(part, Call):
            return FUNCTIONS[part.function].value(*map(value, part.arguments))
        return leaf(part)

    with np.errstate(all="ignore"):
        return value(node)
