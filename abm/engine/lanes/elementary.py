"""The functions of rates in vector registers, from arithmetic that IEEE 754 fixes to the bit.

The logarithm, the exponential and powers carry a second float of precision and round once, so that
`5 ^ 2` is 25, and a rate such as `log(K) - log(I)` comes down to 0 and not just below it.
"""

import math
from collections.abc import Sequence

from abm.engine.lanes.values import Value, at_least, at_most, if_any, undefined, where
from abm.engine.vectors import COUNT_BITS, ONE_BITS, ROOT_HALF_BITS

# Added to a float, this rounds it to a whole number, which is left in the low bits.
_ROUNDER, _ROUNDER_BITS = 1.5 * 2.0**52, 0x4338000000000000
_LOG_2 = (math.log(2), 2.3190468138462996e-17)
_SHORT_LOG_2 = (6.93147180369123816490e-01, 1.90821492927058770002e-10)  # exact times an exponent
_HALF_PI = (math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33)


def _fma(a: Value, b: Value | float, c: Value | float) -> Value:
    return a.call("fma", b, c)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Estrin's scheme: a shorter chain of dependent instructions than Horner's."""
    level = [x.like(value) for value in coefficients]
    while len(level) > 1:
        pairs = zip(level[0::2], level[1::2], strict=False)
        level = [*(_fma(high, x, low) for low, high in pairs), *level[len(level) & ~1 :]]
        x = x * x
    return level[0]


def _sum(large: Value, small: Value) -> tuple[Value, Value]:
    """Return a sum, and what rounding took from it."""
    rounded = large + small
    return rounded, (large - rounded) + small


def _log(x: Value) -> tuple[Value, Value]:
    """Return the logarithm of a number that is not negative, and what rounding took from it."""
    tiny = x < 2.0**-1022
    bits = where(tiny, x * 2.0**54, x).flipped() + (ONE_BITS - ROOT_HALF_BITS)
    twos = ((bits >> 52) | COUNT_BITS).flipped() - where(tiny, 2**52 + 1077, 2**52 + 1023)
    mantissa = ((bits & (2**52 - 1)) + ROOT_HALF_BITS).flipped()
    # The logarithm of the mantissa is 2 artanh(ratio).
    excess, inverse = mantissa - 1, 1 / (mantissa + 1)
    ratio = excess * inverse
    lost, square = _fma(-ratio, excess, _fma(ratio, -2, excess)) * inverse, ratio * ratio
    head, rest = _sum(twos * _SHORT_LOG_2[0], ratio + ratio)
    rest = _fma(lost, _fma(square, 2, 2), _fma(twos, _SHORT_LOG_2[1], rest))
    series = _polynomial(square, [2 / k for k in range(3, 25, 2)])
    head, rest = _sum(head, _fma(square * ratio, series, rest))
    return where((x > 0) & (x < math.inf), head, where(x.equals(0), -math.inf, x)), rest


def _exp(x: Value, rest: Value) -> tuple[Value, Value, Value]:
    """Return `head, tail, twos`, where exp(x + rest) is (head + tail) 2^twos."""
    rest, x = where(abs(x) < 746, rest, 0), at_most(at_least(x, -746), 710)
    rounded = _fma(x, 1 / _LOG_2[0], _ROUNDER)
    twos = rounded - _ROUNDER
    small, rest = _fma(twos, -_LOG_2[0], x), _fma(twos, -_LOG_2[1], rest)
    line, lost = _sum(x.like(1), small)
    head = _fma(small * 0.5, small, line)
    lost += _fma(small * 0.5, small, line - head)
    series = _polynomial(small, [1 / math.factorial(k) for k in range(3, 15)])
    cube = small * small * small
    tail = _fma(_fma(cube, rest, cube), series, _fma(head, rest, lost))
    return head, tail, rounded.flipped() - _ROUNDER_BITS


def _scaled(head: Value, tail: Value, twos: Value) -> Value:
    """Scale in two halves, each of which is a float even if the result overflows or vanishes."""
    half = (twos + 2046) >> 1
    return (head + tail) * (half << 52).flipped() * ((twos + 2046 - half) << 52).flipped()


def exp(x: Value) -> Value:
    """Return the exponential."""
    return _scaled(*_exp(x, x.like(0)))


def log(x: Value) -> Value:
    """Return the natural logarithm."""
    return where(x < 0, math.nan, _log(x)[0])


def power(x: Value, y: Value) -> Value:
    """Return `x` to the power `y`."""
    head, rest = _log(abs(x))
    product = head * y
    size = _scaled(*_exp(product, _fma(rest, y, _fma(head, y, -product))))

    def signed() -> list[Value]:
        plain = where(y.equals(0) | abs(x).equals(1), 1, size)
        whole, even = floor(y).equals(y), floor(y * 0.5).equals(y * 0.5)
        value = where((x < 0) & whole & ~even, -plain, plain)
        return [where(undefined(x, y) | ((x < 0) & (x > -math.inf) & ~whole), math.nan, value)]

    return if_any((x < 0) | undefined(product, product), [size], signed)[0]


def tanh(x: Value) -> Value:
    """Return the hyperbolic tangent."""
    head, tail, twos = _exp(at_most(abs(x), 20) * 2, x.like(0))
    scale = ((twos + 1023) << 52).flipped()
    growth = _fma(tail, scale, _fma(head, scale, -1))
    return (growth / (growth + 2)).call("copysign", x)


def _wave(x: Value, quarters: int) -> Value:
    """Return the sine, so many quarter turns on.

    Past 2^50, where a float is too coarse to have a phase, it is merely between -1 and 1.
    """
    rounded = _fma(x, 2 / math.pi, _ROUNDER)
    turns = rounded - _ROUNDER
    for part in _HALF_PI:
        x = _fma(turns, -part, x)
    x = at_most(at_least(x, -1), 1)
    square, taylor = x * x, [(-1) ** (k // 2) / math.factorial(k) for k in range(18)]
    sine = _fma(square * x, _polynomial(square, taylor[3::2]), x)
    cosine = _fma(square, _polynomial(square, taylor[2::2]), 1)
    quadrant = rounded.flipped() + quarters
    value = where((quadrant & 1) > 0, cosine, sine)
    return (value.flipped() ^ ((quadrant & 2) << 62)).flipped()


def sin(x: Value) -> Value:
    """Return the sine."""
    return _wave(x, 0)


def cos(x: Value) -> Value:
    """Return the cosine."""
    return _wave(x, 1)


def floor(x: Value) -> Value:
    """Round down."""
    return x.call("floor")


def mod(x: Value, y: Value) -> Value:
    """Return the remainder, which has the sign of `y`."""
    times = (x / y).call("trunc")
    rest = where(times.equals(0), x, _fma(-times, y, x))
    huge = (abs(times) >= 2.0**52) & (abs(y) > 0)
    (rest,) = if_any(huge, [rest], lambda: [x.new(x.vectors.builder.frem(x.raw, y.raw))])
    return rest + where(((rest < 0) & (y > 0)) | ((rest > 0) & (y < 0)), y, 0)


def choose(flag: Value, yes: Value | float, no: Value | float, *compared: Value) -> Value:
    """Return `yes` where `flag` is set and `no` elsewhere; NaN if one of those compared is."""
    return where(undefined(compared[0], compared[-1]), math.nan, where(flag, yes, no))
