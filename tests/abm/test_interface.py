"""Lazy names, and the slips of a first hour."""

import importlib
import subprocess
import sys

import pytest

import abm
from abm.scenario.files import shipped

PACKAGES = ["abm", "odecheck", "odecheck.extinction", "experiments", "experiments.plots"]


@pytest.mark.parametrize("name", PACKAGES)
def test_every_public_name_is_listed_and_found(name):
    package = importlib.import_module(name)
    assert set(package.__all__) <= set(dir(package))
    assert all(getattr(package, public) is not None for public in dir(package) if public[0] != "_")
    assert not hasattr(package, "nothing")


def test_names_are_listed_before_they_are_imported():
    code = (
        "import sys, odecheck; assert {'extinction', 'closed_forms', 'r0'} <= {*dir(odecheck)}; "
        "assert 'numpy' not in sys.modules; odecheck.extinction.__all__; odecheck.closed_forms"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_fault_in_a_lazy_import_shows_its_cause(tmp_path, monkeypatch):
    (tmp_path / "idle").mkdir()
    (tmp_path / "idle" / "broken.py").write_text("import os\nos.absent\n")
    (tmp_path / "idle" / "__init__.py").write_text(
        "from abm.lazy import lazy_names\nif False:\n    from idle.broken import thing\n"
        "__getattr__, __dir__ = lazy_names(__name__)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match="idle.thing.*'absent'"):
        from idle import thing  # noqa: F401


@pytest.mark.parametrize("run", ["simulate", "summarise"])
def test_a_name_or_a_path_stands_for_a_scenario(run):
    run = getattr(abm, run)
    loaded = run(abm.load("sir"), 3, 1, [20])
    for name in ("sir", shipped()["sir"]):
        runs = run(name, 3, 1, until=20)
        assert (runs.n_events == loaded.n_events).all()
        assert len(runs.times) == 101 and runs.times[-1] == 20


def test_one_number_is_one_time():
    runs = abm.simulate("sir", seed=1, times=100)
    assert runs.times.tolist() == [100] and "recorded only at t = 100" in repr(runs)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": "sirr"}, "Did you mean 'sir'"),
        ({"scenario": {}}, "from_dict"),
        ({"scenario": 100}, "100 is not a scenario"),
        ({"scenario": "sir", "until": [1, 2]}, "until is .* above 0"),
        ({"scenario": "sir", "until": 5, "times": [1]}, "only one"),
    ],
)
def test_a_slip_is_explained(arguments, message):
    with pytest.raises(abm.ScenarioError, match=message):
        abm.simulate(**arguments)
