"""Series that differ by city, and series in calendar years."""

import pickle
import tomllib

import numpy as np
import pytest
from scipy import stats

import abm
import odecheck
from abm import Scenario, ScenarioError
from abm.channels.table import build_channels
from abm.scenario.curves import Curves
from tests.builders import build

OWN = {
    "A": {"times": [0, 4], "values": [10, 50]},
    "B": {"times": [1, 2, 12], "values": [80, 0, 20]},
}
BY_CITY = {"times": [0], "values": [7], "cities": OWN}
AREAS = {"step": [40 + 300, 160, 70], "linear": [120 + 300, 80 + 40 + 64, 70]}  # from 0 to 10
TOWNS = {name: {"population": 1000} for name in "ABC"}


def births(interpolation):
    series = {"x": BY_CITY | {"interpolation": interpolation}}
    parameters = {"b": "2 * x"}
    return build("S", "", ["-> S : b / 2"], TOWNS, series=series, parameters=parameters)


def assert_poisson(scenario, means, **options):
    runs = abm.simulate(scenario, replicates=200, seed=1, times=[10], workers=1, **options)
    born = (runs.counts[:, -1, :, 0] - 1000).sum(axis=0)
    assert stats.chi2.sf(((born - 200 * means) ** 2 / (200 * means)).sum(), len(means)) > 1e-3


@pytest.mark.parametrize("linear", [False, True])
def test_curves_are_read_together_as_each_is_alone(linear):
    random = np.random.default_rng(1)
    points = [(np.sort(random.choice(9, n, False)), random.random(n)) for n in (1, 5, 2, 9, 1)]
    times = np.arange(-1, 10, 0.25)
    found = Curves(points, linear, None).at(times[:, None], np.arange(5))
    for (own, values), column in zip(points, found.T, strict=True):
        steps = [values[own <= max(time, own[0])][-1] for time in times]
        np.testing.assert_allclose(column, np.interp(times, own, values) if linear else steps)


@pytest.mark.parametrize("interpolation", AREAS)
def test_each_city_has_its_own_births_on_every_kernel(kernel, interpolation):
    assert_poisson(births(interpolation), np.array(AREAS[interpolation]))


@pytest.mark.parametrize("method", ["leap", "averaged"])
def test_and_by_every_method(method):
    assert_poisson(births("linear"), np.array(AREAS["linear"]), method=method)


@pytest.mark.parametrize("interpolation", AREAS)
def test_and_in_the_ode_and_in_copies(interpolation):
    scenario = births(interpolation)
    copy = Scenario.from_dict(tomllib.loads(pickle.loads(pickle.dumps(scenario)).to_toml()))
    assert copy == scenario
    found = odecheck.solve(copy, times=[10]).counts[-1, :, 0] - 1000
    np.testing.assert_allclose(found, AREAS[interpolation], rtol=1e-5)


SEASONS = {
    "A": {"times": [0, 2], "values": [3.0, 1.0]},
    "B": {"times": [1, 2, 4], "values": [0.5, 4.0, 1.0]},
}


def seasonal(rate, **keys):
    cities = {
        "A": {"population": 300, "initial": {"I": 1}, "a": 1},
        "B": {"population": 200, "a": 0},
    }
    series = {name: own | {"period": 5} for name, own in SEASONS.items()}
    series["x"] = {"cities": SEASONS, "period": 5}
    parameters = {"spelt": "a * A + (1 - a) * B"}
    transitions = [f"S -> I : {rate}", "I -> R : 1"]
    return build("SIR", "I", transitions, cities, series=series, parameters=parameters, **keys)


def test_periodic_r0_is_each_citys_mean_rate_over_its_recovery():
    scenario = seasonal("x * I / N")
    assert odecheck.r0(scenario) == pytest.approx((2 * 1 + 0.5 + 2 * 4) / 5, rel=1e-6)


@pytest.mark.parametrize(
    "rate", ["home.x * I / N", "among(I, other.x) / N", "mix(x * I / N) * (1 + step(x - 2))"]
)
def test_a_series_is_placed_as_a_parameter_is(rate):
    keys = {"routes": [{"from": "A", "to": "B", "rate": 1, "return": 2}]}
    keys["mixing"] = {"matrix": {"A": {"A": 0.6, "B": 0.1}, "B": {"B": 0.5}}}
    short = seasonal(rate, **keys)
    spelt = seasonal(rate.replace("x ", "spelt ").replace(".x)", ".spelt)"), **keys)
    one, other = (odecheck.solve(own, times=[10]).counts for own in (short, spelt))
    np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-6)
    sizes = [
        abm.simulate(
            own.with_kernel("tree"), replicates=500, seed=seed, times=[10], workers=1
        ).final_size
        for seed, own in enumerate((short, spelt))
    ]
    assert stats.ks_2samp(*sizes, method="asymp").pvalue > 1e-3


def test_the_chance_of_dying_out_follows_the_citys_own_seasons():
    scenario = seasonal("x * I / N").with_values({"initial.I": 0, "B.initial.I": 1})
    # Kendall (1948): it survives with chance 1 / (1 + the integral of exp(-growth so far)).
    growth, integral = 0.0, 0.0
    for rate in np.tile([1.0, 0.5, 4.0, 4.0, 1.0], 20) - 1:
        integral += np.exp(-growth) * (-np.expm1(-rate) / rate if rate else 1.0)
        growth += rate
    found = odecheck.extinction_probability(scenario)
    assert found == pytest.approx(integral / (1 + integral), rel=1e-5)


@pytest.mark.parametrize("when", [{}, {"when": "S > 0"}])
def test_a_moves_size_is_read_in_each_city(kernel, when):
    move = {"at": 1.5, "move": "S -> V", "count": "x"} | when
    model = "SV", "", ["V -> S : 0"], TOWNS
    scenario = build(*model, series={"x": BY_CITY}, interventions=[move | {"each_city": True}])
    runs = abm.simulate(scenario, replicates=2, seed=1, times=[10], workers=1)
    assert runs.counts[:, -1, :, 1].tolist() == [[10, 80, 7]] * 2
    np.testing.assert_allclose(odecheck.solve(scenario, times=[10]).counts[-1, :, 1], [10, 80, 7])
    with pytest.raises(ScenarioError, match=r"'x' differs among the cities.*each_city"):
        build(*model, series={"x": BY_CITY}, interventions=[move])


def test_terms_grow_with_the_cities_and_no_faster():
    def terms(count):
        cities = {str(k): {"population": 1} for k in range(count)}
        own = {name: {"times": [0, 1 + int(name)], "values": [1, 2]} for name in cities}
        scenario = build("S", "", ["-> S : x"], cities, series={"x": {"cities": own}})
        found = build_channels(scenario, scenario.values).terms
        return np.array([len(found.table), len(found.series)])

    assert (terms(200) <= 2 * terms(100)).all()


HEAD = """
duration = 10
time_unit = "year"
disease = { states = ["S"], transitions = ["-> S : x"] }
cities = { 01 = { population = 1 }, B = { population = 1 } }
[series.x]
"""


@pytest.fixture
def load(tmp_path):
    def load(table, keys=""):
        (tmp_path / "x.csv").write_text(table)
        (tmp_path / "s.toml").write_text(f'{HEAD}file = "x.csv"\n{keys}')
        return abm.load(tmp_path / "s.toml")

    return load


def test_a_file_gives_each_city_its_rows(load):
    found = load("City,year,x\nB,1952,4\n01,1950.5,1\nZ,1950,9\nB,1950,3\n", "start = 1950")
    own = {"01": {"times": [0.5], "values": [1]}, "B": {"times": [0, 2], "values": [3, 4]}}
    assert found.to_dict()["series"]["x"] == {"cities": own}
    assert "left out the rows for 'Z'" in found.notes[0] and not found.slips
    found = load("city,t,x\nB,0,3\nZ,0,1\n", "default = 5")
    np.testing.assert_allclose(odecheck.solve(found, times=[1]).counts[-1, :, 0], [6, 4])
    assert "'01' had no rows" in found.slips[0]


def test_a_name_misspelt_in_some_rows_is_not_lost_quietly(load):
    with pytest.raises(ScenarioError, match=r"line 4.*'b' differs from 'B'"):
        load("city,t,x\n01,0,1\nB,0,3\nb,1,4\n")
    assert "line 4: 'B*' is left out" in load("city,t,x\n01,0,1\nB,0,3\nB*,1,4\n").slips[0]
    assert not load("city,t,x\n01,0,1\nB,0,3\nB*,0,4\n").slips


def test_a_file_about_one_other_place_is_for_every_city(load):
    found = load("city,t,x\nLondon,0,3\nLondon,1,4\n")
    assert found.to_dict()["series"]["x"] == {"times": [0, 1], "values": [3, 4]}


@pytest.mark.parametrize(
    ("table", "start", "days"),
    [
        ("year,x\n1950,1\n1951,1", "1949.5", [182.625, 547.875]),
        ("year,x\n1950.5,1\n1951.5,1", "1950", [182.625, 547.875]),
        ("year,x\n1950.5,1\n1951.5,1", "1950-01-01", [182.5, 547.5]),
        ("time,x\n1950.25,1\n1952,1", "1950-01-01", [91.25, 730]),
        ("time,x\n1950.01,1\n1950.02,1", "1950-01-01", [0, 31]),
        ("month,x\n1950.1,1\n1950.2,1", "1950", [0, 31]),
        ("date,x\n1950-01-11,1\n1950-02-13,1", "1950", [10, 43]),
    ],
)
def test_calendar_years(load, table, start, days):
    times = load(table, f"start = {start}").to_dict()["series"]["x"]["times"]
    np.testing.assert_allclose(np.array(times) * 365.25, days)


def test_calendar_years_in_the_file_itself():
    series = {"x": {"times": [1950, 1950.5], "values": [0, 1], "start": 1949.5}}
    scenario = build("S", "", ["-> S : x"], TOWNS, series=series, time_unit="days")
    assert odecheck.solve(scenario, times=[400]).counts[-1, 0, 0] == pytest.approx(1034.75)
    with pytest.raises(ScenarioError, match="time_unit"):
        build("S", "", ["-> S : x"], TOWNS, series=series)


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ("city,t,x\nB,0,1\n", "", "x.csv: there are no rows for '01'.*default = 0"),
        ("city,t,x\nB,0,1\n1,0,1\n", "default = 0", "line 3.*'1' differs from '01'.*zeros"),
        ("city,t,x\nY,0,1\nZ,0,1\n", "default = 0", "no rows for '01', 'B'.*also has 'Y', 'Z'"),
        ("city,t,x\nB,0,1\n01,0,1\nB,0,2\n", "", "line 4.*repeated.*line 2, for 'B'"),
        ("city,t,x\nB,0,1\n,0,1\n", "", "line 3.*is empty"),
        ("town,t,x\nB,0,1\n01,0,1\n", "", "line 3.*columns = { city"),
        ("city,t,x\n01,0,1\nB,0,1\n\uff22,1,1\n", "", "line 4.*only by its letters' encoding"),
        ("t,01,B\n0,1,2\n", "", "a column for each of '01', 'B'.*a row for each city"),
        ("year,x\n2009-10,1\n2010-11,1\n", "start = 2009", "line 2.*school.*2009-09-01"),
        ("year,x\n1999/2000,1\n2000/2001,1\n", "start = 1999", "line 2.*school"),
        ("t,x\n0,1\n", "default = 0", "there is no column 'city'"),
        ("t,x\n0,1\n", "start = 30", "or its year, as 1950"),
        ("t,x\n0,1\n1,1", "start = 1950", "line 2.*'0' is not a date"),
    ],
)
def test_a_fault_names_its_file_and_line(load, table, keys, message):
    with pytest.raises(ScenarioError, match=message):
        load(table, keys)
