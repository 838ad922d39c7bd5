"""Arithmetic that writes LLVM instructions, so that generated code reads as its formulas do."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from llvmlite import ir

from abm.engine.vectors import Vectors


def _operator(real: str, word: str, reflected: bool = False) -> Callable[..., "Value"]:
    def emit(self: "Value", other: "Value | float") -> "Value":
        operands = (self.raw, self.like(other).raw)[:: -1 if reflected else 1]
        return self.new(getattr(self.vectors.builder, real if self.is_real else word)(*operands))

    return emit


def _comparison(sign: str) -> Callable[..., "Value"]:
    def emit(self: "Value", other: "Value | float") -> "Value":
        build = self.vectors.builder
        compare = build.fcmp_ordered if self.is_real else build.icmp_signed
        return self.new(compare(sign, self.raw, self.like(other).raw))

    return emit


class Value:
    """A float, an integer or a flag in every lane. A comparison with NaN is false."""

    def __init__(self, vectors: Vectors, raw: Any) -> None:
        self.vectors, self.raw, self.is_real = vectors, raw, raw.type == vectors.real

    __add__, __radd__ = _operator("fadd", "add"), _operator("fadd", "add", True)
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", True)
    __mul__, __rmul__ = _operator("fmul", "mul"), _operator("fmul", "mul", True)
    __truediv__, __rtruediv__ = _operator("fdiv", ""), _operator("fdiv", "", True)
    __and__, __or__, __xor__ = _operator("", "and_"), _operator("", "or_"), _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")
    __lt__, __le__, __gt__, __ge__, equals = map(_comparison, ("<", "<=", ">", ">=", "=="))

    def __neg__(self) -> "Value":
        return self.new(self.vectors.builder.fneg(self.raw))

    def __invert__(self) -> "Value":
        return self ^ self.new(ir.Constant(self.raw.type, self.vectors.repeated(1)))

    def __abs__(self) -> "Value":
        return self.call("fabs")

    def __bool__(self) -> bool:
        raise TypeError("a lane's value is not known until the loop runs")

    def new(self, raw: Any) -> "Value":
        """Wrap an instruction of the same width."""
        return Value(self.vectors, raw)

    def like(self, other: "Value | float") -> "Value":
        """Return `other`, making a number into a constant of this one's type."""
        if isinstance(other, Value):
            return other
        return self.new(self.vectors.constant(float(other) if self.is_real else int(other)))

    def call(self, name: str, *others: "Value | float") -> "Value":
        """Call one of LLVM's own floating-point functions."""
        return self.new(self.vectors.call(name, self.raw, *(self.like(x).raw for x in others)))

    def cast(self, instruction: str, to_real: bool) -> "Value":
        """Convert to a float or an integer by one of LLVM's instructions."""
        kind = self.vectors.real if to_real else self.vectors.word
        return self.new(getattr(self.vectors.builder, instruction)(self.raw, kind))

    def flipped(self) -> "Value":
        """Return a float's bits as an integer, or the float that an integer's bits spell."""
        return self.cast("bitcast", not self.is_real)

    def any(self) -> Any:
        """Say whether any lane's flag is set, as a condition to branch on."""
        return self.vectors.any(self.raw)

    def gather(self, array: Any) -> "Value":
        """Return the floats that `array` holds at these positions."""
        return self.new(self.vectors.gather(array, self.raw))


def where(flag: Value, yes: Value | float, no: Value | float) -> Value:
    """Return `yes` in the lanes where `flag` is set, and `no` in the rest."""
    given = [x for x in (yes, no) if isinstance(x, Value)]
    model = given[0] if given else flag.new(flag.vectors.constant(0.0))
    return flag.new(flag.vectors.builder.select(flag.raw, model.like(yes).raw, model.like(no).raw))


def at_least(value: Value, least: Value | float) -> Value:
    """Raise a value to `least`. NaN stays."""
    return where(value < least, least, value)


def at_most(value: Value, most: Value | float) -> Value:
    """Lower a value to `most`. NaN stays."""
    return where(value > most, most, value)


def undefined(first: Value, second: Value) -> Value:
    """Flag the lanes in which either value is NaN."""
    return first.new(first.vectors.builder.fcmp_unordered("uno", first.raw, second.raw))


def total(values: Iterable[Value], nothing: Value) -> Value:
    """Add in pairs, for a short chain of dependent instructions."""
    level = list(values) or [nothing]
    while len(level) > 1:
        odd = level[len(level) & ~1 :]
        level = [*(a + b for a, b in zip(level[0::2], level[1::2], strict=False)), *odd]
    return level[0]


def if_any(flag: Value, usual: Sequence[Value], rare: Callable[[], Sequence[Value]]) -> list[Value]:
    """Return `usual`, or, by a branch, what `rare` works out if any lane's flag is set."""
    build = flag.vectors.builder
    condition, before = flag.any(), build.block
    with build.if_then(condition, likely=False):
        others, inside = rare(), build.block
    merged = []
    for value, other in zip(usual, others, strict=True):
        if value is not other:
            phi = build.phi(value.raw.type)
            phi.add_incoming(value.raw, before)
            phi.add_incoming(other.raw, inside)
        merged.append(value if value is other else value.new(phi))
    return merged
