"""What `[noise.NAME]` may hold, and where its name may stand."""

import math
import pickle

import pytest

import abm
from tests.builders import build, sis, town

WEEKLY = {"w": {"sd": 0.2, "every": 7}}


def model(noise=WEEKLY, **keys):
    keys = {"parameters": {"s": 0.2, "b": "2 * w"}, "cities": town(50, I=5)} | keys
    return build("SI", "I", ["S -> I : b * I / N", "I -> S : 1"], noise=noise, **keys)


def weekly(**keys):
    return {"noise": {"w": WEEKLY["w"] | keys}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (weekly(sd=-0.1), "noise.w: sd: it is -0.1. Keep it from 0 to 1000"),
        (weekly(sd="0 / 0"), "noise.w: sd: it is nan"),
        (weekly(sd="s * t"), "noise.w: sd: .* changes with time"),
        (weekly(sd="I"), "noise.w: sd: .* counts people"),
        (weekly(sd="b"), "noise.w: sd: .* holds the noise 'w'"),
        (weekly(sd=True), "noise.w.sd: True cannot be used"),
        (weekly(every=0), "noise.w: every: 0 cannot be used"),
        (weekly(every=1e-300), "noise.w: .* intervals is over the limit"),
        (weekly(mean=2), "noise.w: .*key 'mean'"),
        ({"noise": {"w": {"sd": 1}}}, "noise.w: the key 'every' is missing"),
        ({"noise": {"I": WEEKLY["w"]}}, "noise.I: 'I' also names"),
        ({"noise": {"s": WEEKLY["w"]}}, "noise.s: 's' also names"),
        ({"noise": {"t": WEEKLY["w"]}}, "noise.t: the name 't' is reserved"),
        ({"cities": town(50, I="5 * w")}, "holds the noise 'w'"),
        ({"cities": {"A": {"population": 5, "b": "w"}}}, "Write that formula once"),
        ({"interventions": [{"when": "I > 9 * w", "set": {"b": 0}}]}, "when: .* holds the noise"),
        ({"interventions": [{"at": 1, "move": "-> S", "count": "b"}]}, "count: .* holds the noise"),
        ({"interventions": [{"at": 1, "set": {"b": "w"}}]}, "holds the noise"),
        (
            weekly(sd="s") | {"interventions": [{"at": 1, "set": {"s": 0}}]},
            "noise.w: an intervention changes 's'",
        ),
    ],
)
def test_a_fault_is_refused_by_name(keys, message):
    with pytest.raises(abm.ScenarioError, match=message):
        model(**keys)


def test_the_sd_follows_its_parameters_through_copies():
    scenario = model(**weekly(sd="s / 2")).with_values({"s": 0.6})
    assert not scenario.notes
    for own in (pickle.loads(pickle.dumps(scenario)), abm.Scenario.from_dict(scenario.to_dict())):
        assert own == scenario
        assert own.noise["w"].sd.tolist() == [0.3]
    assert not scenario.with_values({"s": 0}).noisy
    assert scenario.without("noise").value("b") == 2


def test_unused_noise_is_noted():
    scenario = sis(50, 2, 5, noise=WEEKLY)
    assert scenario.notes == ("No rate uses the noise 'w'.",)
    assert not scenario.noisy


def test_an_import_that_needs_a_high_draw_is_still_an_import():
    assert model().last_import == -math.inf
    rare = build("SI", "I", ["S -> I : step(w - 1.5)"], town(5), noise=WEEKLY)
    assert rare.last_import == math.inf


def test_saved_runs_give_their_draws(tmp_path):
    runs = abm.simulate(model(), 3, 1, [0, 7], first_replicate=4)
    runs.save(tmp_path / "runs.npz")
    assert (abm.load_runs(tmp_path / "runs.npz").noise("w") == runs.noise("w")).all()
    assert (abm.summarise(model(), 7, 1, [0, 7]).noise("w")[4:] == runs.noise("w")).all()
    with pytest.raises(abm.ScenarioError, match="noise 'v'"):
        runs.noise("v")
