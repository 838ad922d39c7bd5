import numpy as np
import pytest

from abm import ScenarioError
from experiments.sweeps.design import make_design


def grid(**vary):
    return make_design(vary, "grid", None, 1)


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("0:0.1:6", (0, 0.02, 0.04, 0.06, 0.08, 0.1)),
        (" 1 : 0 : 3 ", (1, 0.5, 0)),
        ("-0.1:0.2:4", (-0.1, 0, 0.1, 0.2)),
        ("1e-4:0.1:4:log", (1e-4, 1e-3, 1e-2, 0.1)),
        ("0.3, 0.1,2e-1", (0.3, 0.1, 0.2)),
        ("5", (5,)),
        (5, (5,)),
        (range(3), (0, 1, 2)),
        (np.array([1 / 3, 2]), (1 / 3, 2)),
    ],
)
def test_values_are_exactly_what_a_person_would_write(given, values):
    assert grid(g=given).axes[0].values == values


def test_a_range_of_people_is_rounded():
    design = make_design({"A.population": "100:200:4", "initial.I": "1:10:3:log"}, "grid", None, 1)
    assert [axis.values for axis in design.axes] == [(100, 133, 167, 200), (1, 3, 10)]


def test_a_grid_is_every_combination_with_the_last_axis_fastest():
    design = grid(a="1,2", b="10,20,30")
    points = [tuple(design.values(point).values()) for point in range(len(design))]
    assert points == [(1, 10), (1, 20), (1, 30), (2, 10), (2, 20), (2, 30)]


def test_a_huge_grid_is_never_listed():
    design = grid(**dict.fromkeys("abcdefg", "0:9:10"))
    assert list(design.values(1_234_567).values()) == [1, 2, 3, 4, 5, 6, 7]


@pytest.mark.parametrize("kind", ["lhs", "sobol"])
def test_a_sample_has_one_point_in_each_slice_of_each_range(kind):
    vary = {"a": (2, 4), "b": "1e-3:10:log"}
    design = make_design(vary, kind, 32, seed=5)
    a, b = (np.array(axis.values) for axis in design.axes)
    assert len(design) == 32
    assert sorted(((a - 2) / 2 * 32).astype(int)) == list(range(32))
    assert sorted(((np.log10(b) + 3) / 4 * 32).astype(int)) == list(range(32))
    assert design.values(7) == {"a": a[7], "b": b[7]}
    assert design == make_design(vary, kind, 32, seed=5) != make_design(vary, kind, 32, seed=6)


@pytest.mark.parametrize(
    ("values", "kind", "samples", "message"),
    [
        ("0:1", "grid", None, "vary g: '0:1' is not a range for a grid"),
        ("0:1:0.1", "grid", None, "not a step"),
        ("0:1:1e12", "grid", None, "points is over the limit"),
        ("0:1:5:log", "grid", None, "cannot reach 0"),
        ("0,5:1,5:3", "grid", None, "a point for decimals"),
        ("1:1:3", "grid", None, "comes twice"),
        ("1,nan", "grid", None, "'nan' is not a finite number"),
        ("", "grid", None, "not a finite number"),
        ([], "grid", None, "no values"),
        ([True], "grid", None, "not a finite number"),
        ("0:1:3", "grid", 8, "takes no samples"),
        ("0:1:3", "lhs", 8, "draws from a range"),
        ("0,1", "lhs", 8, "draws from a range"),
        ("1:0", "lhs", 8, "LOW the smaller"),
        ("0:1", "lhs", None, "needs a number of samples"),
        ("0:1", "sobol", 100, "64 or 128"),
        ("0:1", "sobel", 8, "Did you mean 'sobol'"),
    ],
)
def test_bad_designs_say_what_to_write(values, kind, samples, message):
    with pytest.raises(ScenarioError, match=message):
        make_design({"g": values}, kind, samples, 1)
