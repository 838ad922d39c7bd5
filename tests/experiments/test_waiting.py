import math
import threading

import pytest

from abm import compilation
from experiments import waiting
from experiments.commands.process import say, show
from experiments.waiting import BEAT, Display, Phase


def watch(share, seconds):
    """Return the line at each beat, by time, for work that has done `share(time)`."""
    phase, lines = Phase("Work", 0), {}
    for beat in range(round(seconds / BEAT)):
        phase.advance(share(now := round(beat * BEAT, 6)), 1)
        lines[now] = phase.line(now)
    return lines


def times_left(lines):
    faces = {now: line.split()[-2] for now, line in lines.items() if line.endswith(" left")}
    return {
        now: sum(int(part) * 60**k for k, part in enumerate(face.split(":")[::-1]))
        for now, face in faces.items()
    }


def test_the_pace_leaves_out_the_time_spent_compiling():
    lines = watch(lambda t: max(t - 100, 0) / 120, 220)
    assert lines[50] == "Work: 0%, 0:00:50 so far, time left unknown"
    left = times_left(lines)
    assert all(now in left for now in lines if now > 102)
    assert all(abs(now + seconds - 220) < 1.01 for now, seconds in left.items())


def test_work_that_reports_in_lumps_is_counted_down_between_them():
    left = times_left(watch(lambda t: t // 10 / 8, 80))
    assert min(left) == 30 and len(left) == 50 / BEAT
    assert all(abs(now + seconds - 80) < 1.01 for now, seconds in left.items())


def test_a_new_steady_pace_is_believed():
    left = times_left(watch(lambda t: min(t / 4, 0.5 + (t - 2) / 200), 102))
    assert all(abs(now + left[now] - 102) < 1.01 for now in (20, 50, 90))


@pytest.mark.parametrize(
    "share",
    [
        lambda t: min(t / 10, 0.99),  # the last batch is slow
        lambda t: min(t / 10, 1),  # more follows the last report
        lambda t: min(t / 10, 0.98 + t / 3000),
        lambda t: 1 - math.exp(-t / 2),
        lambda t: 1 - 1 / (1 + t) ** 2,
        lambda t: 1 - 0.1 / (1 + t),
    ],
)
def test_the_last_seconds_are_not_promised_for_long(share):
    left = times_left(watch(share, 50))
    assert BEAT * sum(seconds <= 2 for seconds in left.values()) < 5


def test_work_that_grows_is_timed_afresh():
    left = times_left(watch(lambda t: t / 10 if t < 10 else t / 40, 40))
    assert left[5] in (5, 6) and left[20] in (20, 21)


def test_a_log_gets_each_phase_soon_and_a_long_one_seldom(capsys):
    display, lines = Display(), {}
    display.phases = [Phase("Working", 0), Phase("Solving", 0)]
    for now in range(3600):
        if now == 3000:
            display.phases[1] = Phase("Drawing", now)
        display.beat(now, live=False)
        if line := capsys.readouterr().err.strip():
            lines[now] = line
    assert min(lines) == 2 and lines[2] == "Solving: 0:00:02 so far"
    assert min(now for now in lines if "Drawing" in lines[now]) <= 3002
    assert len(lines) < 120


def test_a_terminal_line_makes_way_for_messages_and_ends_with_the_result(monkeypatch, capsys):
    monkeypatch.setattr(waiting, "_display", display := Display())
    display.phases = [Phase("Go", 0)]
    display.beat(0.5, live=True)
    display.beat(1, live=True)
    say("Note")
    show("Result")
    display.beat(2, live=True)
    line = "Go: 0:00:01 so far"
    assert capsys.readouterr() == ("Result\n", f"\r{line}\r{' ' * len(line)}\rNote\n")


def test_work_that_never_reports_is_shown_all_the_same(monkeypatch):
    monkeypatch.setattr(waiting, "_display", Display())
    monkeypatch.setattr(waiting.time, "process_time", lambda: 5)  # as after slow imports
    written, heard = [], threading.Event()
    monkeypatch.setattr(waiting, "_write", lambda text: (written.append(text), heard.set()))
    with waiting.heartbeat():
        assert heard.wait(60)
    assert "Working: " in written[0]


def test_a_compilation_is_a_phase_while_it_lasts(monkeypatch):
    monkeypatch.setattr(waiting, "_display", display := Display())
    with waiting.heartbeat(), waiting.progress("Simulating"):
        with compilation.under_way():
            assert display.phases[-1].label.startswith("Compiling the engine")
        assert display.phases[-1].label == "Simulating"
