"""The random generator and the logarithm as LLVM instructions, for any vector width.

They use only arithmetic that IEEE 754 fixes to the bit, so every width, on every processor,
draws the same numbers.
"""

import math
from typing import Any

from llvmlite import ir

ONE_BITS = 0x3FF0000000000000
# A count below 2^52, added to these bits, reads as the double 2^52 + count.
COUNT_BITS = 0x4330000000000000

ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
# Minimax coefficients of log((1 + s) / (1 - s)) / s in s^2, as in fdlibm's logarithm.
_LOG_SERIES = (
    2.0,
    6.666666666666735130e-01,
    3.999999999940941908e-01,
    2.857142874366239149e-01,
    2.222219843214978396e-01,
    1.818357216161805012e-01,
    1.531383769920937332e-01,
    1.479819860511658591e-01,
)


class Vectors:
    """Emits arithmetic on `width` values at once; on plain scalars if that is 1."""

    def __init__(self, builder: ir.IRBuilder, width: int) -> None:
        self.builder, self.width = builder, width
        self.real, self.word = self._type(ir.DoubleType()), self._type(ir.IntType(64))

    def _type(self, element: Any) -> Any:
        return ir.VectorType(element, self.width) if self.width > 1 else element

    def constant(self, value: float) -> Any:
        """Return an integer or a float in every lane."""
        kind = self.word if isinstance(value, int) else self.real
        return ir.Constant(kind, self.repeated(value))

    def repeated(self, value: float) -> Any:
        """Return what a constant with `value` in every lane is made from."""
        return [value] * self.width if self.width > 1 else value

    def spread(self, scalar: Any) -> Any:
        """Return a scalar in every lane."""
        if self.width == 1:
            return scalar
        empty, index = ir.Constant(self.real, ir.Undefined), ir.IntType(32)
        first = self.builder.insert_element(empty, scalar, index(0))
        return self.builder.shuffle_vector(first, empty, self._type(index)([0] * self.width))

    def call(self, name: str, *arguments: Any) -> Any:
        """Call one of LLVM's own floating-point functions."""
        name = f"llvm.{name}.v{self.width}f64" if self.width > 1 else f"llvm.{name}.f64"
        module = self.builder.module
        kind = ir.FunctionType(self.real, [self.real] * len(arguments))
        function = module.globals.get(name) or ir.Function(module, kind, name)
        return self.builder.call(function, arguments)

    def gather(self, array: Any, positions: Any) -> Any:
        """Return the floats that `array` holds at each lane's position."""
        build = self.builder
        if self.width == 1:
            return build.load(build.gep(array, [positions]))
        values = ir.Constant(self.real, ir.Undefined)
        for lane in map(ir.IntType(32), range(self.width)):
            address = build.gep(array, [build.extract_element(positions, lane)])
            values = build.insert_element(values, build.load(address), lane)
        return values

    def any(self, flags: Any) -> Any:
        """Say whether any lane's flag is set."""
        packed = ir.IntType(self.width)
        return self.builder.icmp_unsigned("!=", self.builder.bitcast(flags, packed), packed(0))

    def count(self, bits: Any) -> Any:
        """Return as a float a count that is held on top of `COUNT_BITS`."""
        return self.builder.fsub(self.builder.bitcast(bits, self.real), self.constant(2.0**52))

    def uniform(self, state: list[Any]) -> Any:
        """Draw from the open interval (0, 1) with xoshiro256+, advancing `state` in place."""
        build, constant = self.builder, self.constant
        first, second, third, fourth = state
        drawn = build.add(first, fourth)
        third, fourth = build.xor(third, first), build.xor(fourth, second)
        state[:] = (
            build.xor(first, fourth),
            build.xor(second, third),
            build.xor(third, build.shl(second, constant(17))),
            build.or_(build.shl(fourth, constant(45)), build.lshr(fourth, constant(19))),
        )
        bits = build.or_(build.lshr(drawn, constant(12)), constant(ONE_BITS))
        return build.fsub(build.bitcast(bits, self.real), constant(1 - 2.0**-53))

    def minus_log(self, value: Any) -> Any:
        """Return -log of a positive normal number, to within a few units in the last place."""
        build, constant = self.builder, self.constant
        bits = build.add(build.bitcast(value, self.word), constant(ONE_BITS - ROOT_HALF_BITS))
        biased = build.bitcast(
            build.or_(build.lshr(bits, constant(52)), constant(COUNT_BITS)), self.real
        )
        halvings = build.fsub(constant(2.0**52 + 1023), biased)
        fraction = build.add(build.and_(bits, constant(2**52 - 1)), constant(ROOT_HALF_BITS))
        mantissa, one = build.bitcast(fraction, self.real), constant(1.0)
        ratio = build.fdiv(build.fsub(one, mantissa), build.fadd(one, mantissa))
        # Estrin's scheme: a shorter chain of dependent instructions than Horner's.
        power, series = ratio, [constant(value) for value in _LOG_SERIES]
        while len(series) > 1:
            power = build.fmul(power, power)
            pairs = zip(series[::2], series[1::2], strict=True)
            series = [self.call("fma", high, power, low) for low, high in pairs]
        return self.call("fma", ratio, series[0], build.fmul(halvings, constant(math.log(2))))
