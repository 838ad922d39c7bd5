"""The functions, bounds and series of the lanes kernel, against NumPy and exact decimals."""

import ctypes
import itertools
import math
from decimal import Decimal

import numpy as np
import pytest
from llvmlite import ir

from abm.engine.lanes import elementary, native, series, spans
from abm.engine.lanes.spans import Span
from abm.engine.lanes.values import Value, where
from abm.engine.vectors import Vectors
from abm.scenario.functions import FUNCTIONS

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
every_function = pytest.mark.parametrize("name", FUNCTIONS)
ENDS = [-7.25, -3, -1, -0.5, 0, 0.25, 1, 2, 2.5, 6]
EXTREMES = [*ENDS, 5e-324, 1e-300, -1e-9, 709.7, -744, 800, -800, math.inf, -math.inf, math.nan]


def emitted(formula, *columns, width=4, numbers=(0.0,)):
    """Return the columns that `formula(numbers, *values)` makes of these."""
    module, real = ir.Module(), ir.DoubleType().as_pointer()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [real, real]), "test")
    build = ir.IRBuilder(function.append_basic_block())
    vectors = Vectors(build, width)
    first = build.bitcast(function.args[0], vectors.real.as_pointer())
    rows = [build.gep(first, [ir.IntType(32)(k)]) for k in range(4)]
    results = formula(function.args[1], *(Value(vectors, build.load(k, align=8)) for k in rows))
    for value, row in zip(results, rows, strict=False):
        build.store(value.raw, row, align=8)
    build.ret_void()
    code = native.load(str(module), "test", lambda: module)
    call = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(code.address)
    size, numbers = len(columns[0]), np.array(numbers)
    table = np.resize(np.resize(columns, (4, size)).T, (-(-size // width), width, 4))
    table = np.array(table.transpose(0, 2, 1), dtype=float, order="C")
    for address in range(table.ctypes.data, table.ctypes.data + table.nbytes, table.strides[0]):
        call(address, numbers.ctypes.data)
    return table.transpose(1, 0, 2).reshape(4, -1)[: len(results), :size]


def values(name, x, y, width=4):
    function = FUNCTIONS[name]

    def formula(_, *arguments):
        return [function.lanes(elementary, *arguments[: function.arity])]

    return emitted(formula, x, y, width=width)[0]


@every_function
def test_values_are_numpys_and_the_same_at_any_width(name):
    rng, function = np.random.default_rng(1), FUNCTIONS[name]
    drawn = rng.normal(size=(2, 3000)) * 10.0 ** rng.uniform(-4, [[12], [1]], (2, 3000))
    x, y = np.hstack([np.transpose(list(itertools.product(EXTREMES, repeat=2))), drawn])
    expected = function(*(x, y)[: function.arity])
    expected[np.isnan(x) | (np.isnan(y) & (function.arity == 2))] = math.nan
    found = values(name, x, y)
    np.testing.assert_allclose(found, expected, rtol=6e-16, atol=1e-323)
    for width in (1, 8):
        np.testing.assert_array_equal(values(name, x, y, width), found)


def test_powers_logarithms_and_exponentials_are_rounded_as_if_exact():
    whole = np.arange(1.0, 2001)
    for x, y, exact in ((whole, 3, whole * whole * whole), (whole * whole, 0.5, whole)):
        assert (values("^", x, np.full(2000, y)) == exact).all()
    for name, x, exact in (
        ("^", whole * 37, lambda x: x ** Decimal.from_float(0.97)),
        ("log", whole / 7, Decimal.ln),
        ("exp", whole / -31, Decimal.exp),
    ):
        for given, found in zip(x, values(name, x, np.full(2000, 0.97)), strict=True):
            assert abs(Decimal(found) - exact(Decimal(given))) <= 0.54 * math.ulp(found)


@every_function
@pytest.mark.parametrize("steady", ["neither", "first", "second"])
def test_bounds_hold_every_value_and_own_to_any_that_is_undefined(name, steady):
    function = FUNCTIONS[name]
    if function.arity == 1 and steady != "neither":
        return
    wide, points = list(itertools.combinations_with_replacement(ENDS, 2)), [(x, x) for x in ENDS]
    pairs = itertools.product(*(points if steady == k else wide for k in ("first", "second")))
    a, b, c, d = np.array([(*x, *y) for x, y in pairs if function.arity == 2 or x == y]).T

    def formula(_, a, b, c, d):
        x, y = Span(a, a if steady == "first" else b), Span(c, c if steady == "second" else d)
        span, doubt = spans.bound(name, x, y if function.arity == 2 else x)
        return [*span, a.like(0) if doubt is None else where(doubt, 1, 0)]

    low, high, doubt = emitted(formula, a, b, c, d)
    grid = np.linspace(a, b, 41)[:, None], np.linspace(c, d, 9)
    found = function(*grid[: function.arity]).reshape(-1, len(a))
    finite = np.isfinite(found)
    outside = finite & ((found < low - 1e-9) | (found > high + 1e-9))
    assert not outside[:, ~np.isnan(low) & ~np.isnan(high)].any()
    pole = (name in ("/", "mod")) & (c <= 0) & (d >= 0)
    assert (finite.all(axis=0) | (doubt == 1) | ~np.isfinite(high - low) | pole).all()
    point = (a == b) & (c == d) & finite.all(axis=0)
    assert (low == high)[point].all() and not doubt[point].any()
    assert np.isfinite(high - low)[(a > 0) & (c > 0)].all()


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize(("size", "period"), [(1, 0), (2, 0), (300, 0), (40, 9)])
def test_a_series_has_its_values_and_its_very_extremes(size, period, linear):
    rng = np.random.default_rng(size)
    times = np.append(0, 9 * np.sort(rng.random(size - 1)) ** 4)  # most are crowded together
    heights = rng.random(size)
    layout, numbers = series.pack(np.concatenate([[size, period, linear], times, heights]), 0)

    def at(time):
        time = time % period if period else time
        step = heights[np.maximum(np.searchsorted(times, time, "right") - 1, 0)]
        return np.interp(time, times, heights) if linear else step

    def formula(numbers, early, late, *_):
        table = series.Series(layout, numbers, early)
        return [table.at(early), *table.between(Span(early, late))]

    early = np.concatenate([times, rng.uniform(-1, 20, 300)])
    late = early + 10 ** rng.uniform(-6, 1, len(early))
    value, low, high = emitted(formula, early, late, numbers=numbers)
    assert value == pytest.approx(at(early), abs=1e-12)
    for first, last, *found in zip(early, late, low, high, strict=True):
        if period and first // period < last // period:
            inside = heights
        else:
            shifted = times + (first // period * period if period else 0)
            inside = [at(first), at(last), *heights[(first < shifted) & (shifted <= last)]]
        assert found == pytest.approx([min(inside), max(inside)], abs=1e-9)
    emitted(formula, [math.nan, math.inf, -math.inf], [math.nan] * 3, numbers=numbers)  # idle lanes
