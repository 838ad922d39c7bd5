import json
import math

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import abm
import experiments
from abm import estimates
from experiments import plots
from experiments.cli import invoke
from tests.builders import build, sis, town
from tests.small_town import Town, exact

NOTHING, CAMPAIGN = Town(3, 50), Town(3, 50, when=5, coverage=0.5)


@pytest.fixture(scope="module")
def comparison():
    arms = {"nothing": NOTHING.scenario, "campaign": CAMPAIGN.scenario}
    return experiments.compare(arms, 4000, 1, [0, 2, 200], 1)


@pytest.mark.parametrize(
    "outcome", ["infections", "major_outbreak", "peak", "elimination_time", "moved"]
)
def test_each_change_is_the_exact_one(comparison, outcome):
    before, after = (exact(arm).mean(outcome, comparison.major_size) for arm in (NOTHING, CAMPAIGN))
    found = comparison.change("campaign", outcome)
    assert abs(found.value - (after - before)) < found.high - found.low < abs(after - before) / 2


def test_averted_is_the_fall_in_infections_however_they_are_named(comparison):
    found = comparison.averted("campaign")
    assert found.value > 0 and found == comparison.change("nothing", against="campaign")
    for outcome in ("S -> I", lambda runs: runs.infections[:, -1, 0]):
        assert comparison.change("campaign", outcome).value == -found.value
    assert comparison.averted("nothing") == abm.Estimate(0, 0, 0)


def test_the_ode_stands_beside_them(comparison):
    def final_size(susceptible, cases):
        return optimize.brentq(
            lambda z: z - susceptible * (1 - math.exp(-3 * (z + cases) / 50)), 0, 50
        )

    cases = 6 - 50 / 3 * math.log(49 / 44)  # at the fifth infection
    table = comparison.to_frame()
    expected = 5 + final_size(22, cases) - final_size(49, 1)
    assert table.ode_change["infections", "campaign"] == pytest.approx(expected, rel=1e-4)
    assert table.ode["moved S -> R", "campaign"] == pytest.approx(22, rel=1e-4)
    assert table.attrs["seed"] == 1 and "<table" in comparison._repr_html_()


def test_the_saving_is_what_independent_runs_would_need(comparison):
    levels = np.arange(51)
    laws = (exact(arm).sizes for arm in (NOTHING, CAMPAIGN))
    apart = sum(law @ levels**2 - (law @ levels) ** 2 for law in laws)
    paired = (comparison.values("campaign") - comparison.values("nothing")).var()
    assert apart / paired in comparison.saving("campaign") and apart / paired > 2


def test_an_interval_for_a_rare_event_is_close_to_jeffreys():
    for count in (0, 1, 5):
        found = estimates.guarded_mean(np.arange(500) < count, 0, 1)
        assert found.high == pytest.approx(stats.beta.ppf(0.975, count + 0.5, 500 - count), 0.01)


def test_runs_that_have_not_ended_and_imports_are_told_of():
    arms = {"endemic": sis(200, 3, 20), "cured": sis(200, 0, 20, duration=30)}
    found = experiments.compare(arms, 50, 1, until=25, workers=1)
    assert found.mean("endemic", "elimination_time").value == 25
    assert found.change("cured", "eliminated").value == 1
    assert "at the end: 50 in 'endemic'." in found.notes[0]
    assert "durations differ" in experiments.compare(arms, 2, 1, workers=1).notes[0]
    imports = {k: build("SIR", "I", [f"S -> I : {k}", "I -> R : 1"], town(50)) for k in "12"}
    found = experiments.compare(imports, 5, 1, workers=1)
    assert "elimination_time" not in found.outcomes and "imported" in found.notes[0]


def test_an_outbreak_that_no_run_had_is_allowed_for_unless_the_ode_is_left_out():
    arms = {"a": sis(10**5, 1.02, 1, duration=1000), "b": sis(10**5, 0, 1)}
    full, bare = (experiments.compare(arms, 3, 1, [1000], 1, ode=ode) for ode in (True, False))
    assert not full.values("a", "major_outbreak").any()
    # A case takes off with chance 1 - 1 / R0, and then has about the ODE's infections.
    assert bare.averted("b").high < full.ode("a") * (1 - 1 / 1.02) < full.averted("b").high
    assert math.isnan(bare.ode("a")) and "do not allow for" in bare.ode_notes[0]


def test_progress_covers_all_the_arms():
    seen = []
    experiments.compare({"a": "sir", "b": "sir"}, 2, progress=lambda *pair: seen.append(pair))
    assert seen == sorted(seen) and (1, 2) in seen and seen[-1] == (2, 2)


def test_what_is_refused(comparison):
    weekly = abm.Scenario.from_dict(abm.load("sir").to_dict() | {"time_unit": "week"})
    for arms, keys, why in [
        ({"a": "sir"}, {}, "two arms or more"),
        ({"a": "sir", 2: "sir"}, {}, "as text"),
        ({"a": "sir", "b": "sir"}, {"replicates": 1}, "2 or more"),
        ({"a": "sir", "b": weekly}, {}, "one time_unit"),
        ({"a": "sir", "b": CAMPAIGN.scenario}, {"method": "leap"}, "arm 'b'.*tau-leaping"),
        ({"a": "sir", "b": build("SI", "I", ["I -> S : 1"], town(5))}, {}, "nothing to avert"),
    ]:
        with pytest.raises(abm.ScenarioError, match=why):
            experiments.compare(arms, **keys)
    for name, outcome in (("campain", "peak"), ("campaign", "peek"), ("campaign", lambda _: 1)):
        with pytest.raises(abm.ScenarioError, match=r"campaign|peak|each replicate"):
            comparison.change(name, outcome)


def test_the_figure_shows_each_arms_chance_and_what_is_averted(comparison):
    _, sizes, averted = plots.plot_comparison(comparison, Figure().subplots(1, 3))
    size, chance = sizes.lines[1].get_xydata()[20]
    assert chance == (comparison.values("campaign") >= size).mean()
    found = comparison.averted("campaign")
    for ax in (averted, comparison.plot("averted", Figure().subplots())):
        assert ax.lines[0].get_xdata().tolist() == [found.low, found.high]


def test_the_command_takes_arms_as_values_or_as_files(answer, tmp_path, capsys):
    common = ["--replicates", 50, "--seed", 1, "--workers", 1]
    varied = answer("compare", "sir", "--vary", "beta=0.3,0.2", *common)
    labelled = ["--arm", "as is", "--arm", "a/b: beta=max(0.1,0.2), initial.I=2*5"]
    out = tmp_path / "out"
    named = answer("compare", "sir", *labelled, "--count", "S->I", *common, "--out", out)
    files = answer("compare", str(out / "arm-1.toml"), out / "arm-2.toml", *common)
    averted = varied["arms"]["beta=0.2"]["averted"]
    assert averted == named["arms"]["a/b"]["averted"] == files["arms"]["arm-2"]["averted"]
    assert named["arms"]["a/b"]["change"]["S -> I"]["value"] == -averted["value"] < 0
    saved = pd.read_csv(out / "outcomes.csv").groupby("arm").final_size
    assert saved.get_group("a/b").tolist() == abm.load_runs(out / "arm-2.npz").final_size.tolist()
    assert json.loads((out / "report.json").read_text())["baseline"] == "as is"
    assert invoke(["compare", "sir", *labelled, *common]) == 0
    assert "'a/b' averts" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("words", "why"),
    [
        ([], "in one way"),
        (["two-cities", "--vary", "beta=1,2"], "in one way"),
        (["sir"], "given twice"),
        (["--vary", "beta=1"], "one arm"),
        (["--vary", "beta=0:1:99"], "fadeout sweep"),
        (["--arm", "a"], "nothing to compare"),
        (["--arm", "a", "--arm", "a:beta=1"], "label of its own"),
        (["--arm", "a", "--arm", "b:beta"], "write LABEL"),
        (["--arm", "a", "--arm", "b:beta=1 gamma=2"], "write LABEL"),
        (["--arm", "a", "--arm", "b:scale=x"], "arm 'b'"),
        (["--vary", "beta=1,2", "--count", "I -> D"], "--count"),
    ],
)
def test_what_the_command_refuses(answer, words, why):
    assert why in answer("compare", "sir", *words, status=2)
