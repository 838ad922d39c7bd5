"""Threads, interruption, the generated code and the compile cache."""

import os
import platform
import shutil
import signal
import subprocess
import sys
import threading

import pytest

import abm
from abm.channels.table import build_channels
from abm.engine import jit
from abm.engine.lanes import loop, native
from tests.builders import sis


def test_an_interrupt_ends_the_kernels(kernel):
    def interrupt(done, total):
        raise KeyboardInterrupt

    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        abm.simulate(sis(10**6, 2, 1000), 4, 1, [1e9], progress=interrupt)
    for thread in set(threading.enumerate()) - before:
        thread.join(60)  # the runs would take years
        assert not thread.is_alive()


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_ends_a_program():
    code = (
        "import abm, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "abm.simulate(abm.load('two-cities'), 2, 1, [1e12], "
        "progress=lambda done, total: done and print(flush=True))"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_progress_ends_at_the_total():
    seen = []
    abm.simulate(sis(100, 2, 5), 1000, 1, [1], progress=lambda *pair: seen.append(pair))
    assert seen[-1] == (1000, 1000)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_the_loop_is_vector_code_without_calls():
    scenario = abm.load("two-cities")
    shape, _ = loop.shape_and_numbers(build_channels(scenario, scenario.values))
    assembly = native.assembly(loop.instructions(shape, loop.best_width(shape, 64)))
    assert "divpd" in assembly and "mulpd" in assembly
    assert not any(word in assembly for word in ("divsd", "mulsd", "addsd", "call"))


def test_the_cache_falls_back_when_its_folder_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("FADEOUT_CACHE", str(tmp_path / "file" / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    assert jit.cache_root.__wrapped__() == tmp_path / "user" / "fadeout"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert tmp_path not in (folder := jit.cache_root.__wrapped__()).parents and folder.is_dir()


def test_the_cache_is_shared_by_processes_and_dropped_by_an_upgrade(tmp_path):
    shutil.copytree(abm.__path__[0], tmp_path / "abm", ignore=shutil.ignore_patterns("__pycache__"))
    code = (
        "import numpy as np; from abm.engine import draws, seeds; out = np.zeros((1, 1)); "
        "draws.thin(seeds.streams(1, np.arange(1)), out + 1e6, 0.5, out); "
        "print(out[0, 0], sum(draws.thin.stats.cache_hits.values()))"
    )
    environment = os.environ | {"FADEOUT_CACHE": str(tmp_path / "cache"), "PYTHONPATH": ""}

    def start():
        options = {"cwd": tmp_path, "env": environment, "stdout": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-B", "-c", code], **options)

    first, second = (process.communicate()[0].split() for process in [start(), start()])
    assert first[0] == second[0]
    assert start().communicate()[0].split() == [first[0], "1"]
    assert not list((tmp_path / "abm").rglob("*.nb?"))
    callee = tmp_path / "abm" / "engine" / "vectors.py"
    callee.write_text(callee.read_text().replace("constant(17)", "constant(16)"))
    assert start().communicate()[0].split()[1] == "0"


def test_a_damaged_loop_in_the_cache_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setattr(native, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(loop, "compiled", loop.compiled.__wrapped__)
    events = abm.simulate(sis(100, 2, 5), 1, 1).n_events
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    path.write_bytes(whole[:-100])
    assert abm.simulate(sis(100, 2, 5), 1, 1).n_events == events
    assert path.read_bytes() == whole
