"""The operators and functions of rates. A new one is one entry of `NAMED`.

The parser, the equations and their derivatives, the kernels and the reports all read this table.
The engine has Numba compile `value` or `scalar`, and `bounds`, so those call only NumPy and `math`.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

Bounds = tuple[float, float]
ZERO = (0.0, 0.0)


@dataclass(frozen=True)
class Function:
    """All that is known of a function of one or two arguments. Calling it gives its value.

    Attributes:
        value: The function, on arrays.
        slopes: The derivative by each argument, given the value and then the arguments; None
            where it is always 0.
        sign: Whether it is "never negative", "keeps" arguments' being so, or may be "any".
        scalar: The function on numbers, if Numba cannot compile `value`.
        lanes: Emits it for the lanes kernel, given `abm.engine.lanes.elementary` and the
            arguments. A model that needs a function without one runs on the tree kernel.
        bounds: Bounds it, given `a, b, c, d, low, high`: the arguments are in [a, b] and [c, d],
            and its values at their ends are in [low, high]. None if those are bounds already.
            Where it may be undefined, the lower bound is negative or NaN.
        crossed: Whether it may rise with one argument while it falls with the other.
        piece: A label of the arguments that is constant while it is smooth and monotone.
        edge: What happens where the label changes: it may "jump", it may "bend" sharply, or it
            takes a smooth "turn".
        sharpens: The arguments in which it can make a pulse of a smooth wave.
        tie: Where it has a corner, given the arguments. The slope on the side where they rise is
            there the function of their slopes.
        vanishes: Whether it is certainly 0, given bounds on its arguments, one of which is `ZERO`.
        folds: Whether it may be written with more than two arguments.
        fences: The brackets that are printed in place of its name.
    """

    value: Callable[..., Any]
    slopes: tuple[Callable[..., Any] | None, ...]
    sign: Literal["never negative", "keeps", "any"] = "any"
    scalar: Callable[..., float] | None = None
    lanes: Callable[..., Any] | None = None
    bounds: Callable[..., Bounds] | None = None
    crossed: bool = False
    piece: Callable[..., Any] | None = None
    edge: Literal["jump", "bend", "turn"] = "bend"
    sharpens: tuple[int, ...] = ()
    tie: Callable[..., Any] | None = None
    vanishes: Callable[..., bool] | None = None
    folds: bool = False
    fences: tuple[str, str] | None = None

    def __call__(self, *arguments: Any) -> Any:
        """Return the value."""
        return self.value(*arguments)

    @property
    def arity(self) -> int:
        """The number of arguments."""
        return len(self.slopes)

    @property
    def jumps(self) -> bool:
        """Whether the value jumps where `piece` changes."""
        return self.edge == "jump"


def _quotient(a: float, b: float, c: float, d: float, low: float, high: float) -> Bounds:
    return (-math.inf, math.inf) if c <= 0 <= d and c < d else (low, high)


def _power(a: float, b: float, c: float, d: float, low: float, high: float) -> Bounds:
    if a < 0 and not (c == d and c == np.floor(c)):
        return -((-a) ** d), max(b**c, b**d) if c > 0 else math.inf
    if a < 0 <= b:
        return (min(low, 0.0), high) if c >= 0 else (-math.inf, math.inf)
    return low, high


def _remainder(a: float, b: float, c: float, d: float, low: float, high: float) -> Bounds:
    if c == d and b - a < abs(c) and a % c <= b % c:
        return low, high
    return min(c, 0.0), max(d, 0.0)


def _wave(crest: float) -> Callable[..., Bounds]:
    trough, turn = crest + math.pi, 2 * math.pi

    def bounds(a: float, b: float, c: float, d: float, low: float, high: float) -> Bounds:
        if math.isnan(low):
            return low, high
        lowest = np.floor((b - trough) / turn) >= np.ceil((a - trough) / turn)
        highest = np.floor((b - crest) / turn) >= np.ceil((a - crest) / turn)
        return -1.0 if lowest else low, 1.0 if highest else high

    return bounds


_OPERATORS = {
    "+": Function(
        np.add,
        (lambda y, a, b: 1.0, lambda y, a, b: 1.0),
        sign="keeps",
        lanes=lambda v, a, b: a + b,
    ),
    "-": Function(
        np.subtract,
        (lambda y, a, b: 1.0, lambda y, a, b: -1.0),
        lanes=lambda v, a, b: a - b,
        crossed=True,
    ),
    "*": Function(
        np.multiply,
        (lambda y, a, b: b, lambda y, a, b: a),
        sign="keeps",
        lanes=lambda v, a, b: a * b,
        crossed=True,
        piece=lambda a, b: (a >= 0) + 2 * (b >= 0),
        edge="turn",
        vanishes=lambda a, b: True,
    ),
    "/": Function(
        np.divide,
        (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
        sign="keeps",
        lanes=lambda v, a, b: a / b,
        bounds=_quotient,
        crossed=True,
        sharpens=(1,),
        vanishes=lambda a, b: a == ZERO,
    ),
    "^": Function(
        np.power,
        (
            lambda y, a, b: np.where(b == 0, 0.0, b * a ** (b - 1)),
            lambda y, a, b: np.where(y == 0, 0.0, y * np.log(a)),
        ),
        sign="keeps",
        lanes=lambda v, a, b: v.power(a, b),
        bounds=_power,
        crossed=True,
        piece=lambda a, b: a >= 0,
        sharpens=(0, 1),
        vanishes=lambda a, b: a == ZERO and b[0] > 0,
    ),
    "neg": Function(np.negative, (lambda y, a: -1.0,), lanes=lambda v, a: -a),
}

NAMED: Mapping[str, Function] = {
    "exp": Function(
        np.exp, (lambda y, a: y,), sign="never negative", lanes=lambda v, a: v.exp(a), sharpens=(0,)
    ),
    "log": Function(
        np.log,
        (lambda y, a: 1 / a,),
        lanes=lambda v, a: v.log(a),
        bounds=lambda a, b, c, d, low, high: (-math.inf, np.log(b)) if a <= 0 else (low, high),
    ),
    "sqrt": Function(
        np.sqrt,
        (lambda y, a: 0.5 / y,),
        sign="keeps",
        lanes=lambda v, a: a.call("sqrt"),
        bounds=lambda a, b, c, d, low, high: (-np.sqrt(-a), np.sqrt(b)) if a < 0 else (low, high),
    ),
    "sin": Function(
        np.sin,
        (lambda y, a: np.cos(a),),
        lanes=lambda v, a: v.sin(a),
        bounds=_wave(math.pi / 2),
        piece=lambda a: np.floor(a / np.pi - 0.5),
        edge="turn",
    ),
    "cos": Function(
        np.cos,
        (lambda y, a: -np.sin(a),),
        lanes=lambda v, a: v.cos(a),
        bounds=_wave(0.0),
        piece=lambda a: np.floor(a / np.pi),
        edge="turn",
    ),
    "tanh": Function(
        np.tanh,
        (lambda y, a: 1 - y * y,),
        sign="keeps",
        lanes=lambda v, a: v.tanh(a),
        piece=lambda a: a >= 0,
        sharpens=(0,),
    ),
    "abs": Function(
        np.abs,
        (lambda y, a: np.sign(a),),
        sign="never negative",
        lanes=lambda v, a: abs(a),
        bounds=lambda a, b, c, d, low, high: (0.0 if a < 0 < b else low, high),
        piece=lambda a: a >= 0,
        tie=lambda a: a == 0,
        fences=("|", "|"),
    ),
    "min": Function(
        np.minimum,
        (lambda y, a, b: 1.0 * (y == a), lambda y, a, b: 1.0 * (y != a)),
        sign="keeps",
        lanes=lambda v, a, b: v.choose(a < b, a, b, a, b),
        piece=np.less,
        tie=np.equal,
        vanishes=lambda a, b: min(a[0], b[0]) >= 0,
        folds=True,
    ),
    "max": Function(
        np.maximum,
        (lambda y, a, b: 1.0 * (y == a), lambda y, a, b: 1.0 * (y != a)),
        sign="keeps",
        lanes=lambda v, a, b: v.choose(a > b, a, b, a, b),
        piece=np.less,
        tie=np.equal,
        vanishes=lambda a, b: max(a[1], b[1]) <= 0,
        folds=True,
    ),
    "step": Function(
        lambda a: np.heaviside(a, 1.0),
        (None,),
        sign="never negative",
        scalar=lambda a: 0.0 if a < 0 else 1.0,
        lanes=lambda v, a: v.choose(a < 0, 0, 1, a),
        piece=lambda a: a >= 0,
        edge="jump",
    ),
    "floor": Function(
        np.floor,
        (None,),
        sign="keeps",
        lanes=lambda v, a: v.floor(a),
        piece=np.floor,
        edge="jump",
        fences=("⌊", "⌋"),
    ),
    "mod": Function(
        np.mod,
        (lambda y, a, b: 1.0, lambda y, a, b: -np.floor(a / b)),
        sign="keeps",
        lanes=lambda v, a, b: v.mod(a, b),
        bounds=_remainder,
        piece=np.floor_divide,
        edge="jump",
    ),
}

FUNCTIONS: Mapping[str, Function] = {**_OPERATORS, **NAMED}
