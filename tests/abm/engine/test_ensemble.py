"""Threads, interruption and the generated code."""

import os
import platform
import signal
import subprocess
import sys
import threading

import pytest

import abm
from abm.channels.table import build_channels
from abm.engine.lanes import loop, native
from abm.engine.lanes.shape import shape_and_numbers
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
    shape, _ = shape_and_numbers(build_channels(scenario, scenario.values))
    assembly = native.assembly(loop.instructions(shape, loop.best_width(shape, 64)))
    assert "divpd" in assembly and "mulpd" in assembly
    assert not any(word in assembly for word in ("divsd", "mulsd", "addsd", "call"))
