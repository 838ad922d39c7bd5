import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import abm
from tests.builders import build, sis

FIELDS = "counts by_residence by_age by_stage incidence infections n_events extinction_time peak"


def example():
    scenario = build(
        "SI",
        "I",
        ["S -> I : I / N", "I -> S : 1", "* -> new S : 0.1"],
        {"=A1": {"population": 30, "initial": {"I": 4}}, "Orléans": {"population": 10}},
        routes=[{"from": "=A1", "to": "Orléans", "rate": 1, "return": 1}],
        ages={"groups": ["young", "old"], "shares": [1, 3], "widths": [5]},
        stages={"I": 2},
    )
    return abm.simulate(scenario, 6, 1, [0, 1, 8], stop_at_extinction=True)


def assert_same(first, second):
    assert first.scenario == second.scenario and first.provenance == second.provenance
    for field in FIELDS.split():
        assert getattr(first, field).tolist() == getattr(second, field).tolist()


def test_the_views_agree_and_the_frame_matches_them():
    runs = example()
    assert (runs.by_age.sum(axis=3) == runs.counts).all()
    assert (runs.by_stage[..., 1:].sum(axis=3) == runs.counts[..., 1]).all()
    assert (runs.by_residence.sum(axis=3) == [30, 10]).all()
    frame = runs.to_frame().set_index(["replicate", "time", "city", "state"])["count"]
    assert frame[4, 1.0, "Orléans", "S"] == runs.counts[4, 1, 1, 0]
    assert frame.isna().sum() == runs.counts.mask.sum() > 0
    assert runs.incidence_frame()["new"].sum() == runs.incidence[:, -1].sum()


def test_files_round_trip(tmp_path):
    runs = example()
    runs.save(tmp_path / "runs.zip")
    assert_same(abm.load_runs(tmp_path / "runs.zip"), runs)
    assert_same(pickle.loads(pickle.dumps(runs)), runs)
    runs.to_parquet(tmp_path / "runs.parquet")
    pd.testing.assert_frame_equal(
        read := pd.read_parquet(tmp_path / "runs.parquet"), runs.to_frame()
    )
    assert read.attrs["seed"] == 1
    runs.to_csv(tmp_path / "runs.csv")
    read = pd.read_csv(tmp_path / "runs.csv")
    assert set(read["city"]) == {"'=A1", "Orléans"} and set(read["version"]) == {abm.__version__}


def test_format_1_still_opens():
    runs = abm.load_runs(Path(__file__).with_name("format-1.zip"))
    assert runs.scenario.cities == ("=A1", "Orléans") and runs.engine_version == 1
    assert runs.counts[0, 0].tolist() == [[26, 4], [10, 0]]
    assert runs.by_age.shape == (6, 3, 2, 2, 2) and len(runs.outcomes()) == 6
    assert runs.counts.mask[:, 2, 0, 0].tolist() == (runs.extinction_time < 8).tolist()


def test_a_damaged_or_newer_file_is_refused(tmp_path):
    example().save(path := tmp_path / "runs.zip")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(abm.ScenarioError, match="runs.zip: this is not a whole file"):
        abm.load_runs(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("runs.json", json.dumps({"format": 2}))
    with pytest.raises(abm.ScenarioError, match="Upgrade"):
        abm.load_runs(path)


def test_a_summary_has_the_moments_of_the_same_runs():
    runs = abm.simulate(sis(50, 2, 3), 3000, 1, [1, 5])
    brief = abm.summarise(sis(50, 2, 3), 3000, 1, [1, 5])
    assert brief.mean == pytest.approx(runs.counts.mean(axis=0))
    assert brief.sd == pytest.approx(runs.counts.std(axis=0, ddof=1))
    pd.testing.assert_frame_equal(brief.outcomes(), runs.outcomes())
    pd.testing.assert_frame_equal(brief.summary(), runs.summary())


def test_parts_join_unless_they_overlap():
    scenario = sis(50, 2, 3)
    parts = [abm.simulate(scenario, 5, 1, first_replicate=first) for first in (0, 5, 8)]
    assert_same(abm.Runs.concatenate(parts[:2]), abm.simulate(scenario, 10, 1))
    with pytest.raises(abm.ScenarioError, match="overlap"):
        abm.Runs.concatenate(parts)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"replicates": 0}, "replicates is 0"),
        ({"replicates": 10**12}, "abm.summarise"),
        ({"seed": -1}, "seed is -1"),
        ({"times": [2, 1]}, "in order"),
        ({"times": [np.nan]}, "finite"),
        ({"workers": 0}, "workers is 0"),
        ({"method": "leep"}, "Did you mean 'leap'"),
    ],
)
def test_bad_arguments_say_what_to_change(arguments, message):
    with pytest.raises(abm.ScenarioError, match=message):
        abm.simulate(sis(5, 1, 1), **arguments)
