"""The compile cache, and the machines that it has to work on."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import abm
from abm import compilation
from abm.engine import cache, jit
from abm.engine.lanes import loop
from tests.builders import sis

DAMAGE = {
    "emptied": lambda whole: b"",
    "cut short": lambda whole: whole[:-100],
    "garbled": lambda whole: whole[:200] + bytes(byte ^ 1 for byte in whole[200:300]) + whole[300:],
}


def double(x):
    return 2 * x


def compilations():
    """Call a function as a new process would."""
    compiled = jit.kernel(double)
    assert compiled(21) == 42
    return sum(compiled.stats.cache_misses.values())


@pytest.fixture
def events():
    return abm.simulate(sis(100, 2, 5), 1, 1).n_events


@pytest.fixture
def folder(events, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    monkeypatch.setattr(loop, "compiled", loop.compiled.__wrapped__)
    return tmp_path


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_costs_one_compilation(folder, events, damage):
    assert [compilations(), compilations()] == [1, 0]
    abm.simulate(sis(100, 2, 5), 1, 1)
    files = {path: path.read_bytes() for path in folder.iterdir()}
    for path, whole in files.items():
        path.write_bytes(DAMAGE[damage](whole))
    assert [compilations(), compilations()] == [1, 0]
    assert abm.simulate(sis(100, 2, 5), 1, 1).n_events == events
    (path,) = folder.glob("loop*")
    assert path.read_bytes() == files[path]


def test_a_watcher_hears_of_each_compilation_once_and_not_of_the_cache(folder):
    part, heard = jit.routine(double), []

    def whole(x):
        return part(x) + 1

    with compilation.watch(heard.append):
        assert [jit.entry(whole)(2), jit.entry(whole)(3)] == [5, 7]
    assert compilations() == 1
    assert heard == [True, False]


def test_a_full_disk_costs_only_compilations(folder, events, monkeypatch):
    def fill(path, data):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert [compilations(), compilations()] == [1, 1]
    assert abm.simulate(sis(100, 2, 5), 1, 1).n_events == events
    assert not list(folder.iterdir())


def test_a_folder_that_cannot_be_written_is_passed_over(tmp_path, monkeypatch):
    for name in ("TemporaryFile", "mkdtemp", "mkstemp"):  # these can hang on Windows
        monkeypatch.delattr(tempfile, name)
    (tmp_path / "file").touch()
    monkeypatch.setenv("FADEOUT_CACHE", str(tmp_path / "file" / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    assert cache.root.__wrapped__() == tmp_path / "user" / "fadeout"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setattr(cache, "folder", cache.root.__wrapped__)
    assert [compilations(), compilations()] == [1, 1]


def test_each_kind_of_processor_has_its_own_folder(monkeypatch):
    folders = set()
    for kind in [("znver4", "+avx2"), ("haswell", "+avx2"), ("haswell", "-avx2")]:
        monkeypatch.setattr(cache, "processor", lambda kind=kind: kind)
        folders.add(cache.folder.__wrapped__())
    assert len(folders) == 3


@pytest.mark.parametrize(
    "file", ["engine/vectors.py", "channels/terms.py", "scenario/functions.py"]
)
def test_an_upgrade_has_its_own_folder(tmp_path, monkeypatch, file):
    shutil.copytree(abm.__path__[0], tmp_path / "abm")
    usual = cache.folder()
    monkeypatch.setattr(cache, "__file__", str(tmp_path / "abm" / "engine" / "cache.py"))
    assert cache.folder.__wrapped__() == usual
    with (tmp_path / "abm" / file).open("a") as source:
        source.write("\n")
    assert cache.folder.__wrapped__() != usual


def test_processes_share_the_cache_beside_a_folder_named_coverage(tmp_path):
    (tmp_path / "coverage").mkdir()
    code = (
        "import numpy as np; from abm.engine import draws, seeds; out = np.zeros((1, 1)); "
        "draws.take_each(seeds.streams(1, np.arange(1)), 0, out[0] + 0.5, out + 1e6, out, out[0]); "
        "import coverage; "
        "print(out[0, 0], sum(draws.take_each.stats.cache_hits.values()))"
    )
    package = str(Path(abm.__file__).parents[1])
    environment = os.environ | {"FADEOUT_CACHE": str(tmp_path / "cache"), "PYTHONPATH": package}

    def start():
        options = {"cwd": tmp_path, "env": environment, "stdout": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-c", code], **options)

    first, second = (process.communicate()[0].split() for process in [start(), start()])
    assert first[0] == second[0]
    assert start().communicate()[0].split() == [first[0], "1"]
