"""The study of a campaign and a travel ban."""

import pytest

import abm
from experiments.plots.boundaries import read_boundaries
from experiments.studies.measles_response import COUNTIES, study
from tests.builders import build


def test_every_invented_county_has_an_area_that_holds_its_coordinates():
    from matplotlib.path import Path

    scenario = abm.load(COUNTIES)
    areas = read_boundaries(COUNTIES.with_suffix(".geojson"), scenario.cities)
    assert not areas.notes
    for city, name in enumerate(scenario.cities):
        assert Path(areas.rings[city][0]).contains_point(scenario.coordinates[name][::-1])


def test_a_complete_campaign_at_once_stops_every_outbreak_at_that_case(saved):
    cities = {"A": {"population": 300, "initial": {"I": 2}}, "B": {"population": 300}}
    routes = [{"from": "A", "to": "B", "rate": 0.2}]
    sir = build(
        "SIR", "I", ["S -> I : 3 * I / N", "I -> R : 1"], cities, routes=routes, duration=60
    )
    words = {"case": 5, "delay": 0, "coverage": 1, "method": "exact", "seed": 1, "workers": 1}
    report = study(str(saved(sir)), replicates=100, **words)
    sizes = abm.simulate(sir, 100, 1, workers=1).final_size
    arms = report.data["arms"]
    assert arms["campaign"]["mean"]["infections"].value == pytest.approx(sizes.clip(0, 3).mean())
    assert f"starts in {(sizes >= 3).mean():.0%}" in report.finding
    # With the ban, B is spared unless a case had moved there before the fifth.
    assert 0.3 < arms["travel ban"]["averted"].value / sizes.mean() < 0.6


def test_a_scenario_without_travel_is_refused():
    with pytest.raises(abm.ScenarioError, match="no travel to ban"):
        study("sir")
