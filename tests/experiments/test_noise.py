"""Each analysis follows a scenario's noise, takes it as 1 and says so, or refuses it by name."""

import numpy as np
import pandas as pd
import pytest

import abm
import experiments
import odecheck
from experiments.viewer.setup import Setup
from odecheck import extinction
from tests.builders import build, town

SAID = "takes the noise w as 1"


def model(people=12, cases=1, **keys):
    transitions = ["S -> I : beta * I / N", "I -> R : 1"]
    keys |= {"parameters": {"b": 2, "s": 1, "beta": "b * w"}}
    noise = {"w": {"sd": "s", "every": 2}}
    return build("SIR", "I", transitions, town(people, I=cases), noise=noise, **keys)


@pytest.mark.filterwarnings("ignore:.*(linear|DFE|cases)")
@pytest.mark.parametrize(
    "analysis",
    [
        odecheck.r0,
        odecheck.extinction_probability,
        odecheck.mean_extinction_time,
        lambda scenario: odecheck.solve(scenario).counts,
        lambda scenario: odecheck.final_size(scenario).infections,
        lambda scenario: odecheck.linear_noise(scenario, [1]).variance,
        lambda scenario: odecheck.threshold(scenario, "b", (0.1, 4)),
        lambda scenario: odecheck.dfe(scenario).to_numpy(),
    ],
)
def test_the_theory_takes_1_and_says_so(analysis):
    with pytest.warns(odecheck.TheoryWarning, match=SAID):
        found = analysis(model())
    assert np.allclose(found, analysis(model().with_values({"beta": "b"})))


@pytest.mark.parametrize("analysis", [extinction.persistence, extinction.rare_extinction])
def test_methods_that_copy_runs_refuse_it(analysis):
    with pytest.raises(abm.ScenarioError, match=r"would lose their draws of noise\.w"):
        analysis(model(), seed=1)


@pytest.mark.filterwarnings("ignore::odecheck.TheoryWarning")
def test_a_fit_takes_1_and_will_not_fit_the_sd():
    scenario = model(1000, 10)
    new = np.diff(odecheck.solve(scenario, np.arange(9)).infections[:, 0])
    cases = pd.DataFrame({"time": np.arange(1, 9), "cases": new.round()})
    fit = odecheck.fit(scenario, cases, {"b": (1, 4)})
    assert fit.scenario.value("b") == pytest.approx(2, rel=0.01)
    assert any(SAID in note for note in fit.notes)
    with pytest.raises(abm.ScenarioError, match=r"only shapes \[noise\]"):
        odecheck.fit(scenario, cases, {"s": (0, 2)})


def test_minor_outbreaks_are_those_of_whole_runs():
    """A run with many cases can still meet a long lull, so a count of cases cannot decide it."""
    scenario = model(2000, duration=60).with_values({"s": 1.5, "b": 4})
    whole = abm.simulate(scenario, 2000, 1, [60])
    minor = extinction.minor_outbreaks(scenario, 2000, 1, from_dfe=False)
    assert minor.share.value == pytest.approx(1 - odecheck.major_outbreaks(whole).share.value)


def test_compared_arms_share_their_draws():
    late = model(300, 10, interventions=[{"at": 3, "multiply": {"b": 0.5}}])
    arms = {"nothing": model(300, 10), "late": late, "calm": late.with_values({"s": 0})}
    found = experiments.compare(arms, replicates=30, seed=1, times=[2.5, 10])
    first, second = found.runs["nothing"], found.runs["late"]
    assert (first.noise("w") == second.noise("w")).all()
    assert (first.counts[:, 0] == second.counts[:, 0]).all()
    assert any("'calm' differs from 'nothing' in the noise" in note for note in found.notes)


@pytest.mark.filterwarnings("ignore::odecheck.TheoryWarning")
def test_the_sd_can_be_swept():
    noise = {"w": {"sd": "s", "every": 10}}
    keys = {"noise": noise, "parameters": {"s": 0}}
    scenario = build("SI", "I", ["S -> I : w / 10"], town(50), **keys)
    found = experiments.sweep(scenario, {"s": [0, 1]}, replicates=500, seed=1, workers=1)
    error = found["final_size"] - 50 * (1 - np.array([np.exp(-1), 1 / 2]))
    assert (abs(error) < found["final_size_high"] - found["final_size_low"]).all()  # at 1e-4


@pytest.mark.parametrize("command", ["analyze", "extinction"])
def test_a_report_says_so(answer, command):
    words = ["--only", "exact"] * (command == "extinction")
    assert any(SAID in note for note in answer(command, model(), *words)["notes"])


def test_the_viewer_has_a_slider_for_the_sd_and_says_so():
    setup = Setup(model(), seed=1, until=10, dt=5)
    assert {slider.name for slider in setup.sliders} == {"b", "s"}
    assert any(SAID in note for note in setup.notes)


@pytest.mark.slow
def test_the_check_passes_without_it_and_says_so():
    with pytest.warns(odecheck.TheoryWarning, match=SAID):
        verdict = odecheck.validate(model(1000, 10), seed=1, workers=1)
    assert verdict.passed
    assert any(note.startswith("[noise]") for note in verdict.notes)
