"""Every entry of the table of functions, in everything that reads it."""

import itertools
import math

import numpy as np
import pytest

import abm
import odecheck
from abm.channels import terms as op
from abm.engine import arithmetic, periods
from abm.engine.jit import kernel
from abm.scenario import expression as ex
from abm.scenario.functions import FUNCTIONS, NAMED, ZERO
from odecheck.ode.formula import Formula
from tests.builders import build, town

every_function = pytest.mark.parametrize("name", FUNCTIONS)
ENDS = [-7.25, -3, -1, -0.5, 0, 0.25, 1, 2, 2.5, 6]
INTERVALS = list(itertools.combinations_with_replacement(map(float, ENDS), 2))


@kernel
def compiled(operation, a, b, c, d):
    return arithmetic.apply(operation, a, c), arithmetic.bounds(operation, a, b, c, d)


def value(name, *arguments):
    with np.errstate(all="ignore"):
        return FUNCTIONS[name](*arguments[: FUNCTIONS[name].arity])


def boxes(name):
    """Yield intervals for the two arguments, and a grid in them."""
    single = FUNCTIONS[name].arity == 1
    pairs = (
        zip(INTERVALS, INTERVALS, strict=True) if single else itertools.product(*[INTERVALS] * 2)
    )
    grids = {ends: np.linspace(*ends, 401 if single else 9) for ends in INTERVALS}
    for first, second in pairs:
        yield first, second, (grids[first][:, None], grids[second])


def written(name, first, second):
    if name in NAMED:
        return f"{name}({', '.join([first, second][: NAMED[name].arity])})"
    return f"-({first})" if name == "neg" else f"({first}) {name} ({second})"


@every_function
def test_compiled_values_are_numpys(name):
    for a, c in itertools.product([*map(float, ENDS), math.inf, math.nan], repeat=2):
        c = a if FUNCTIONS[name].arity == 1 else c
        found, _ = compiled(op.OPERATIONS[name], a, a, c, c)
        expected = math.nan if math.isnan(a) or math.isnan(c) else value(name, a, c)
        assert found == pytest.approx(expected, rel=1e-14, nan_ok=True), (a, c)


@every_function
@pytest.mark.parametrize("how", ["chosen", "tree", "leap"])
def test_each_kernel_runs_at_numpys_value(name, how, monkeypatch):
    """The one event of a run waits for the same draw divided by its rate."""
    if how == "tree":
        monkeypatch.setattr(periods, "fits", lambda channels: False)

    def waits(rate, x=0):
        scenario = build("SIX", "I", [f"I -> S : {rate}"], town(9, I=1, X=x))
        method = "leap" if how == "leap" else "exact"
        return abm.simulate(scenario, 2, 1, 1e6, 1, method=method).extinction_time

    for x in (0, 5):
        if np.isfinite(expected := value(name, x - 2.5, 2.0)):
            call = written(name, "X - 2.5", "2 * I")
            unit = waits(f"1 + 1e-300 * ({call})", x)  # on the same kernel, so with the same draw
            assert unit / waits(f"20 + ({call})", x) == pytest.approx(20 + expected, rel=1e-12)


@every_function
def test_bounds_hold_every_value_and_are_finite_where_it_is(name):
    for first, second, grid in boxes(name):
        _, (low, high) = compiled(op.OPERATIONS[name], *first, *second)
        values = value(name, *grid)
        pole = {"/": second, "mod": second, "^": first}.get(name, (1, 1))
        if np.isnan(values).any():
            assert not low >= 0 or pole[0] <= 0 <= pole[1], (first, second)
        elif np.isfinite(values).all() and not (name == "^" and first[0] < 0 < np.ptp(second)):
            slack = 1e-12 * np.abs(values).max()
            assert low - slack <= values.min() and values.max() <= high + slack, (first, second)
            assert math.isfinite(high - low) or pole[0] <= 0 <= pole[1], (first, second)
            if np.ptp(first) == np.ptp(second) == 0:
                assert low == high


@every_function
def test_derivatives_agree_with_differences(name):
    counts = (ex.Count("A"), ex.Count("B"))[: FUNCTIONS[name].arity]
    formula = Formula(ex.Call(name, counts), {}, counts.index)
    points = [(0.7, 1.9), (2.3, 0.6), (-1.4, 2.2)]
    points += [(0.0, 0.0)] * bool(FUNCTIONS[name].tie)
    for point in map(np.array, points):
        if np.isfinite(here := value(name, *point)):
            found = formula.partials([None] * (len(counts) + 1), point, 0.0)
            rises = [(value(name, *point + 1e-7 * move) - here) / 1e-7 for move in np.eye(2)]
            assert list(map(float, found)) == pytest.approx(rises[: len(counts)], abs=1e-5)


@every_function
def test_what_is_said_of_signs_and_zeros_is_true(name):
    function = FUNCTIONS[name]
    for first, second, grid in boxes(name):
        values, given = value(name, *grid), (first, second)[: function.arity]
        kept = function.sign == "keeps" and min(first[0], second[0]) >= 0
        if kept or function.sign == "never negative":
            assert not (values < 0).any()
        if function.vanishes and ZERO in given and function.vanishes(*given):
            assert not np.nan_to_num(values).any()


@every_function
def test_a_function_jumps_only_where_the_table_says(name):
    function, line = FUNCTIONS[name], np.linspace(-3.0001, 3, 60_000)
    line = line[line > 0.1] if name == "log" else line
    jumped = np.abs(np.diff(value(name, line, 2.0))) > 0.1
    assert jumped.any() == function.jumps
    if function.jumps:
        assert (
            jumped == (np.diff(1.0 * function.piece(*(line, 2.0)[: function.arity])) != 0)
        ).all()


def test_an_unknown_operation_is_a_fault():
    unknown = max(op.FUNCTION_OF) + 1
    found, (low, high) = compiled(unknown, 0.0, 1.0, 0.0, 1.0)
    assert np.isnan([found, low, high]).all()
    with pytest.raises(ValueError, match="no operation"):
        op.TermList().add(unknown, 0, 0)


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("abs(sin(pi * t))", 20 / math.pi),
        ("floor(t / 2.5)", 15),
        ("1000 * (tanh(1e4 * (t - 7.001)) - tanh(1e4 * (t - 7.004)))", 6),
        ("1e6 * max(0, 0.002 - abs(t - 3.337))", 4),
    ],
)
def test_pulses_and_stairs_add_up_in_the_runs_and_the_ode(rate, integral):
    scenario = build("X", "", [f"-> X : {rate}"], town(0))
    assert odecheck.solve(scenario, [10]).counts.sum() == pytest.approx(integral, rel=1e-4)
    total = abm.simulate(scenario, 300, 1, 10).counts.sum()
    assert abs(total - 300 * integral) < 3.9 * math.sqrt(300 * integral)  # Poisson, at 1e-4


def test_a_state_or_a_parameter_may_have_a_functions_name():
    transitions = ["abs -> : floor * tanh * abs(-1) * floor(1.5) / abs"]
    values = {"floor": 0.5, "tanh": "floor * 4"}
    scenario = build(["abs"], "", transitions, town(50), parameters=values)
    assert odecheck.solve(scenario, [10]).counts.sum() == pytest.approx(40)
