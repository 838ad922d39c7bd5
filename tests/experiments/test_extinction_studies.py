import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abm
import odecheck
from experiments.report import Status
from experiments.studies import community_size, elimination


def test_without_transmission_silent_weeks_are_those_of_poisson_imports():
    scenario = community_size.town(10_000, 0.5).with_values({"seasonality": 0, "infectious": 5})
    scenario = scenario.with_values({"R0": 1e-9, "initial.R": 0})
    shares = community_size.silent_weeks(scenario, 0.56, years=10, replicates=20, seed=1)
    assert stats.ttest_1samp(shares, math.exp(-0.56 * 50 * 7 / 365)).pvalue > 0.001


def test_bands_compare_medians_at_the_towns_own_sizes():
    towns = pd.DataFrame(
        {"population": [1e3, 1e4, 1e4, 1e5], "zero_week_fraction": [1, 0.9, 0.5, 0]}
    )
    sizes, shares = np.array([1e3, 1e5]), np.array([[1, 1], [0.0, 0.0]])
    bands = community_size.by_band(towns, sizes, shares)
    assert list(bands.towns) == [3, 1]
    assert list(bands.difference) == pytest.approx([0.5 - 0.9, 0])
    assert community_size.critical_size(sizes, shares).value == pytest.approx(10**4.9)


@pytest.mark.parametrize(("share", "status"), [("63%", Status.OK), ("20%", Status.FAILED)])
def test_the_study_passes_real_shares_and_fails_others(tmp_path, share, status):
    # Towns of 10,000 to 25,000 in England and Wales reported no measles in 63% of weeks.
    (path := tmp_path / "towns.csv").write_text(f"population,zero_week_fraction\n15000,{share}\n")
    report = community_size.study(path, imports=0.035, seed=1, sizes=[10_000, 25_000])
    assert report.status == status


def test_a_percentage_without_its_sign_is_refused(tmp_path):
    (path := tmp_path / "towns.csv").write_text("population,zero_week_fraction\n15000,63\n")
    with pytest.raises(abm.ScenarioError, match="line 2.*share from 0 to 1"):
        community_size.study(path)


def test_the_factors_pass_through_the_papers_own_models():
    paper = abm.load("france-six-regions")
    people, covered = (
        [paper.value(f"{c}.{n}") for c in paper.cities] for n in ("population", "delta")
    )
    assert odecheck.r0(elimination.france(np.average(covered, weights=people))) == pytest.approx(
        1.9206613, rel=1e-5
    )
    loss = 0.01 + 1 / (75 * 365)
    coverage = (0.01 / (0.01 + loss) + 0.1 / (0.1 + loss)) / 2
    cities = elimination.two_cities(coverage, travel=0.002).with_values({"A.initial.I": 1})
    assert odecheck.extinction_probability(cities) == pytest.approx(0.9449648)


def test_even_coverage_has_the_textbook_threshold():
    even = elimination.Factor("France", "", "", 0.8, 0.95, lambda c: elimination.france(c, 0))
    r0 = 2.244 * 0.125 / (0.125 + 3e-5) / (0.25 + 3e-5)
    assert elimination.threshold(even) == pytest.approx(1 - 1 / r0)


def test_a_point_of_the_study_has_runs_that_agree_with_its_theory():
    found = elimination.measure(elimination.france(0.85), "Toulouse", 30, seed=1)
    major = round(found["outbreak in runs"].value * 300)
    assert stats.binomtest(major, 300, found["outbreak in theory"]).pvalue > 0.001


@pytest.mark.slow
def test_the_whole_study_is_written(tmp_path):
    report = elimination.study(points=2, replicates=10, seed=1)
    report.write(tmp_path / "out")
    assert (tmp_path / "out" / "france.png").stat().st_size
    assert report.tables[0].frame["R0 is 1 at"].notna().all()
