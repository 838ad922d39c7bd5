"""Where and when infection arrives."""

import math

import pandas as pd
import pytest

import abm
from tests.builders import build

HAZARDS = {"Often": 0.3, "Seldom": 0.05, "Never": 0.0}


def spillover(**keys):
    """Each city's first infection comes at a constant hazard, by one of two transitions."""
    cities = {
        name: {"population": 100, "initial": {"V": 50}, "risk": hazard / 100}
        for name, hazard in HAZARDS.items()
    }
    cities["Start"] = {"population": 10, "initial": {"I": 1}}
    transitions = ["S -> I : risk", "V -> I : risk", "I -> R : 50"]
    return build("SVIR", "I", transitions, cities, parameters={"risk": 0}, **keys)


def test_the_chance_and_the_median_time_are_those_of_an_exponential():
    table = abm.simulate(spillover(), 4000, 1, workers=1).arrivals().set_index("city")
    for name in ("Often", "Seldom"):  # six 95% intervals; cases last far less than an output step
        row, hazard = table.loc[name], HAZARDS[name]
        chance = -math.expm1(-10 * hazard)
        assert row.reached_low < chance < row.reached_high < row.reached_low + 0.04
        median = -math.log1p(-chance / 2) / hazard
        assert row.arrival_low < median < row.arrival_high < row.arrival_low + 1
        assert row.infections_low < -100 * math.expm1(-hazard / 10) < row.infections_high
    assert table.loc["Never", "reached"] == 0 < table.loc["Never", "reached_high"]
    assert math.isnan(table.loc["Never", "arrival"])
    assert table.loc["Start"].tolist() == [1, 1, 1, 0, 0, 0, 0, 0, 0]


def test_the_interval_of_a_time_allows_for_coarse_outputs():
    row = abm.simulate(spillover(), 4000, 1, [5, 10], workers=1).arrivals().iloc[0]
    assert (row.arrival_low, row.arrival_high) == (0, 5) and 0 < row.arrival < 5


@pytest.mark.parametrize("method", ["exact", "averaged"])
def test_a_summary_has_the_arrivals_of_the_runs(method):
    scenario = spillover(interventions=[{"at": 2.05, "until": 4, "multiply": {"risk": 3}}])
    whole, summed = (
        simulate(scenario, 200, 1, workers=1, method=method).arrivals()
        for simulate in (abm.simulate, abm.summarise)
    )
    pd.testing.assert_frame_equal(whole, summed)
