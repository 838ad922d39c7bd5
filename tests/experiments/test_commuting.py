"""The study of arrival times under the two readings of a census."""

import numpy as np
import pytest
import tomli_w

import abm
from experiments.studies.commuting import DRAWN, FIXED, study


def test_arrival_waits_for_a_case_to_travel_or_for_a_commuter_to_be_infected(tmp_path):
    """A case in A never ends, and infects only in B. As no commuter, it never gets there."""
    (tmp_path / "flows.csv").write_text("from,to,commuters\nA,B,50\n")
    keys = {
        "duration": 40,
        "disease": {"states": ["S", "I"], "infected": ["I"], "transitions": ["S -> I : beta * I"]},
        "cities": {
            "A": {"population": 100, "beta": 0, "initial": {"I": 1}},
            "B": {"population": 100, "beta": 1000},
        },
        "tables": {"routes": {"file": "flows.csv", "share_of_day": 0.5, "stay": 1}},
    }
    (path := tmp_path / "towns.toml").write_text(tomli_w.dumps(keys))
    words = {"replicates": 200, "method": "exact", "seed": 1, "workers": 1}
    report = study(str(path), **words)
    assert (report.data["spread"][DRAWN].value, report.data["spread"][FIXED].value) == (1, 0)
    (cut,) = (note for note in report.notes if "--until" in note)
    assert "fixed, 200 ended with cases but short of 2 cities" in cut

    # Of two cases one commutes, and sets out at rate 1. Drawn afresh, each does at 1 / 3.
    report = study(str(path), settings=["A.initial.I=2"], **words)
    found = report.data["arrival"][2]
    for name, wanted in ((DRAWN, 1.5), (FIXED, 1), ("delay", -0.5)):
        assert abs(found[name].value - wanted) < found[name].high - found[name].low  # 4 errors
    assert np.isclose(found["delay"].value, found[FIXED].value - found[DRAWN].value)
    assert len(report.figures[0].draw()) == 2


@pytest.mark.slow
def test_a_setting_leaves_the_counties_immunity_alone():
    scenario = study(replicates=1, until=1, settings=["beta=2"], seed=1).scenario
    immune = scenario.initial @ scenario.strata.within(["R"])
    assert immune / scenario.initial.sum() == pytest.approx(0.85, abs=1e-4)


def test_a_scenario_with_no_census_is_refused():
    with pytest.raises(abm.ScenarioError, match="no table of commuters"):
        study("two-cities")
