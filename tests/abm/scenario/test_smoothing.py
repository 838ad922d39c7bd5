"""A series' `lag`, and its spline."""

import numpy as np
import pytest

import abm
from tests.builders import build, town

TIMES = np.linspace(-3, 25, 561) + 0.013


def curve(**keys):
    scenario = build("X", "", ["X -> : f"], town(1), series={"f": keys})
    return scenario.parameters.names.series["f"].curves.at


@pytest.mark.parametrize("lag", [2.5, -1, 13])
@pytest.mark.parametrize("period", [None, 6])
@pytest.mark.parametrize("interpolation", ["step", "linear", "spline"])
@pytest.mark.parametrize("times", [[0, 1, 4, 6], [0.5, 1, 3.5, 5]])
def test_a_lag_delays_the_whole_curve(times, interpolation, period, lag):
    keys = {"times": times, "values": [3, 4, 5, 3], "interpolation": interpolation}
    keys["period"] = period
    assert curve(**keys, lag=lag)(TIMES) == pytest.approx(curve(**keys)(TIMES - lag))


def test_a_spline_is_the_natural_cubic():
    at, x = curve(times=[0, 1, 2], values=[0, 1, 0], interpolation="spline"), np.linspace(0, 1, 99)
    for side in (x, 2 - x):  # a chord strays by at most h^2 / 8 times the curvature, which is 3
        assert at(side) == pytest.approx(1.5 * x - 0.5 * x**3, abs=3 / 8 / 16**2)


def test_a_periodic_spline_follows_a_wave():
    times = np.arange(0.5, 12)
    wave = curve(times=times, values=np.sin(times * np.pi / 6), interpolation="spline", period=12)
    assert wave(TIMES) == pytest.approx(np.sin(TIMES * np.pi / 6), abs=5e-4)


def test_a_file_takes_both_and_keeps_them_when_written_out(tmp_path):
    (tmp_path / "births.csv").write_text("year,births\n1950,1\n1951,3\n1952,1\n")
    series = {"file": str(tmp_path / "births.csv"), "start": 1950, "interpolation": "spline"}
    scenario = build(
        "X", "", ["-> X : f"], town(1), series={"f": series | {"lag": 4}}, time_unit="year"
    )
    again = abm.Scenario.from_dict(scenario.to_dict())
    assert again.parameters.names.series["f"].curves.at(4.5) == pytest.approx(2.375)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"values": [0, 0, 9], "interpolation": "spline"}, "the spline dips to -"),
        ({"interpolation": "linear", "period": 2, "lag": 1}, "values at 0 and at 2 differ"),
        ({"lag": 1e30}, "too close to tell apart"),
        ({"lag": "delay"}, "write a number"),
        (
            {"times": [0, 1e-200, 2], "values": [0, 1e200, 0], "interpolation": "spline"},
            "overflows",
        ),
    ],
)
def test_a_fault_is_refused(keys, message):
    with pytest.raises(abm.ScenarioError, match=rf"series\.f.*{message}"):
        curve(**{"times": [0, 1, 2], "values": [1, 2, 3]} | keys)
