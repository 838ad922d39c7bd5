import errno
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import experiments
from abm import ScenarioError, version
from experiments.cli import invoke
from experiments.sweeps import design
from experiments.sweeps.store import Chunk

FORMAT_1 = Path(__file__).with_name("format-1")
VARY = {"beta": "0.1:0.3:3"}


def sweep(scenario, out, **changes):
    arguments = {"vary": VARY, "replicates": 32, "seed": 1, "out": out} | changes
    return experiments.sweep(scenario, **arguments)


def summary_of(folder):
    return (folder / "summary.csv").read_bytes()


def snapshot(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def chunk_files(folder):
    return sorted(folder.glob("points/*/*.parquet"))


@pytest.fixture
def done(small, tmp_path):
    sweep(small, tmp_path / "done")
    return tmp_path / "done"


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_killed_sweep_is_finished_by_the_same_command(name, tmp_path, computed):
    words = shlex.split("sweep two-cities --vary g=0:0.1:6 --replicates 64 --until 200 --seed 1")
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    sweep("two-cities", whole, vary={"g": "0:0.1:6"}, replicates=64, until=200)
    every = len(computed)
    words += ["--workers", "1", "--out", str(broken)]
    with subprocess.Popen(
        [sys.executable, "-m", "experiments", *words], stderr=subprocess.PIPE
    ) as process:
        try:
            while len(chunk_files(broken)) < 3:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.002)
            process.send_signal(signal.SIGSTOP)
            assert invoke(words) == 2  # the stopped process still holds the lock
            process.send_signal(getattr(signal, name))
            process.send_signal(signal.SIGCONT)
            errors = process.communicate(timeout=60)[1].decode()
        finally:
            process.kill()
    assert process.returncode == {"SIGKILL": -9, "SIGINT": 130}[name]
    assert "Traceback" not in errors
    kept = {path: path.stat().st_mtime_ns for path in chunk_files(broken)}
    assert 3 <= len(kept) < every
    assert "incomplete" in experiments.load_sweep(broken).status.tolist()
    computed.clear()
    if name == "SIGKILL":
        assert invoke(words) == 0
    else:
        sweep("two-cities", broken, vary={"g": "0:0.1:6"}, replicates=64, until=200)
    assert len(computed) == every - len(kept)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert summary_of(broken) == summary_of(whole)


@pytest.mark.parametrize("writes", [0, 1, 2, 7, 11])
def test_a_full_disk_loses_nothing_at_any_write(
    writes, small, done, tmp_path, monkeypatch, computed
):
    """The writes are the manifest, the scenario, nine chunks and the summary."""
    left, replace = [writes], Path.replace

    def filling(partial, target):
        if not left[0]:
            partial.write_bytes(partial.read_bytes()[:40])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        left[0] -= 1
        return replace(partial, target)

    folder = tmp_path / "full"
    with monkeypatch.context() as patch, pytest.raises(ScenarioError, match="No space left"):
        patch.setattr(Path, "replace", filling)
        sweep(small, folder)
    assert not list(folder.rglob("*.partial")) and not (folder / "summary.csv").exists()
    computed.clear()
    sweep(small, folder)
    assert len(computed) == 9 - max(writes - 2, 0)
    assert summary_of(folder) == summary_of(done)


def test_a_write_that_the_system_cuts_short_stores_no_chunk(small, done, tmp_path):
    resource = pytest.importorskip("resource")
    before, limit = summary_of(done), resource.getrlimit(resource.RLIMIT_FSIZE)
    chunk_files(done)[0].unlink()
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limit[1]))
    try:
        with pytest.raises(ScenarioError, match="cannot be written"):
            sweep(small, done)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
    assert len(chunk_files(done)) == 8 and summary_of(done) == before
    assert sweep(small, done).attrs["chunks_damaged"] == 0
    assert summary_of(done) == before


def test_more_replicates_add_to_what_is_there_and_fewer_lose_none(small, done, tmp_path, computed):
    before = summary_of(done)
    sweep(small, done, replicates=45)
    assert sorted(computed, key=str) == [Chunk(point, range(32, 45)) for point in range(3)]
    for replicates in (45, 20):
        sweep(small, tmp_path / str(replicates), replicates=replicates)
        computed.clear()
        sweep(small, done, replicates=replicates)
        assert summary_of(done) == summary_of(tmp_path / str(replicates)) != before
        assert not computed
    sweep(small, done)
    assert summary_of(done) == before and not computed


def test_a_sweep_with_no_seed_resumes_with_the_one_it_drew(small, tmp_path, computed, monkeypatch):
    sampled = {"vary": {"beta": (0.1, 0.3)}, "design": "lhs", "samples": 3, "seed": None}
    first = sweep(small, tmp_path, **sampled)
    computed.clear()
    monkeypatch.setattr(design, "_spread", lambda *_: (0.1, 0.2, 0.3))  # as a new SciPy might
    pd.testing.assert_frame_equal(sweep(small, tmp_path, **sampled), first)
    assert not computed


def flip_a_bit(path, other):
    content = bytearray(path.read_bytes())
    content[len(content) // 4] ^= 1
    path.write_bytes(content)


def take_another_points(path, other):
    path.unlink()
    shutil.copy(other, path.parent)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        take_another_points,
        lambda path, other: path.write_bytes(b""),
        lambda path, other: path.write_bytes(path.read_bytes()[:-9]),
        lambda path, other: path.write_bytes(other.read_bytes()),
    ],
)
def test_a_damaged_chunk_is_noticed_and_redone(damage, small, done, computed):
    before = summary_of(done)
    damage(*(next(done.glob(f"points/{point}/runs-16-31.*")) for point in (1, 2)))
    assert experiments.load_sweep(done).status.tolist() == ["ok", "incomplete", "ok"]
    assert sweep(small, done).attrs["chunks_damaged"] == 1
    assert computed == [Chunk(1, range(16, 32))]
    assert summary_of(done) == before and len(chunk_files(done)) == 9


def test_chunks_that_overlap_count_each_run_once(small, done, tmp_path, computed):
    before = summary_of(done)
    sweep(small, tmp_path / "other", chunk_size=20)
    shutil.copytree(tmp_path / "other" / "points", done / "points", dirs_exist_ok=True)
    computed.clear()
    sweep(small, done)
    assert summary_of(done) == before and not computed


def test_a_different_study_is_refused_untouched(small, done):
    before = snapshot(done)
    for scenario, changes, message in [
        (small, {"seed": 2}, "its seed is 1, not 2"),
        (small, {"until": 9}, "its until is 160"),
        (small, {"method": "leap"}, "its method is exact"),
        (small, {"from_dfe": True}, "its from_dfe"),
        (small, {"vary": {"beta": "0.1:0.3:4"}}, "it has 3 points"),
        (small, {"vary": {"beta": "0.1:0.3:3:log"}}, "spaced otherwise"),
        (small.with_values({"gamma": 0.11}), {}, "its scenario"),
        (small.scaled(2), {}, "its scenario"),
    ]:
        with pytest.raises(ScenarioError, match=f"different study: .*{message}"):
            sweep(scenario, done, **changes)
    assert snapshot(done) == before


def test_a_changed_table_is_a_different_study(tmp_path):
    path, table = tmp_path / "model.toml", tmp_path / "cities.csv"
    path.write_text(
        'duration = 5\n[disease]\nstates = ["S", "I"]\ninfected = ["I"]\n'
        'transitions = ["S -> I : beta * I / N", "I -> S : 1"]\n'
        '[parameters]\nbeta = 1\n[tables]\ncities = "cities.csv"\n'
    )
    table.write_text("city,population,initial.I\nTown,20,1\n")
    assert list(sweep(path, tmp_path / "out").attrs["scenario"]["table_hashes"]) == ["cities.csv"]
    table.write_text("city,population,initial.I\nTown,21,1\n")
    with pytest.raises(ScenarioError, match="different study"):
        sweep(path, tmp_path / "out")


def test_another_engines_sweep_is_refused_but_opens(small, done, monkeypatch):
    before, table = snapshot(done), experiments.load_sweep(done)
    monkeypatch.setattr(version, "ENGINE_VERSION", version.ENGINE_VERSION + 1)
    with pytest.raises(ScenarioError, match="would draw other runs"):
        sweep(small, done, replicates=64)
    pd.testing.assert_frame_equal(experiments.load_sweep(done), table)
    assert snapshot(done) == before


def test_a_folder_that_another_sweep_is_writing_is_refused_untouched(small, tmp_path):
    refused = []

    def intrude(done, total):
        before = snapshot(tmp_path)
        with pytest.raises(ScenarioError, match="another sweep is writing"):
            sweep(small, tmp_path, replicates=99)
        refused.append(snapshot(tmp_path) == before)

    sweep(small, tmp_path, progress=intrude)
    assert refused and all(refused)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:100], "damaged or edited"),
        (lambda text: "[]", "damaged or edited"),
        (lambda text: text.replace('"seed": 1', '"seed": 2'), "damaged or edited"),
        (lambda text: json.dumps({"kind": "fadeout sweep", "format": 2}), "Upgrade Fadeout"),
    ],
)
def test_a_bad_manifest_is_refused_and_costs_no_chunk(edit, message, small, done):
    manifest = done / "manifest.json"
    manifest.write_text(edit(manifest.read_text()))
    before = snapshot(done)
    with pytest.raises(ScenarioError, match=f"manifest.json: .*{message}"):
        sweep(small, done, seed=None)
    assert snapshot(done) == before


def test_a_users_own_files_are_never_replaced(small, tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(ScenarioError, match="holds summary.csv"):
        sweep(small, tmp_path)
    with pytest.raises(ScenarioError, match="this is a file"):
        sweep(small, tmp_path / "summary.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_folder_of_format_1_opens_for_ever():
    """`format-1` is frozen: when this fails, mend the reader and leave the folder alone."""
    stored = pd.read_csv(FORMAT_1 / "summary.csv").fillna({"note": ""})
    stored = stored.filter(regex="(?<!_low)(?<!_high)$")  # intervals are worked out on reading
    summary = experiments.load_sweep(FORMAT_1).astype({"people": float})
    assert summary.status.tolist() == ["failed", "ok", "ok"]
    pd.testing.assert_frame_equal(summary[stored.columns], stored, check_dtype=False, rtol=1e-8)
    assert len(experiments.load_sweep(FORMAT_1, by="run")) == 64
    assert summary.major_outbreak_share.notna().tolist() == [False, True, True]
    assert (summary.attrs["engine_version"], summary.attrs["seed"]) == (1, 1)
