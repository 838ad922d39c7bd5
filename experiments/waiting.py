"""What a command shows while its user waits: the phase that it is in, and how long that may take.

Work names its phases with `progress`, which prints nothing. A thread that `heartbeat` starts does
the printing, so work that cannot report shows too, and a call from Python stays silent.
"""

import math
import sys
import threading
import time
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta

from abm import compilation
from abm.progress import Progress
from experiments.text import printable

BEAT = 0.2  # seconds between looks at the work
_MOST_MARKS = 4000


def _clock_face(seconds: float) -> str:
    return str(timedelta(seconds=int(min(seconds, 1e12))))


class Phase:
    """A stretch of work. It gives a time left only while the pace bears one out."""

    def __init__(self, label: str, began: float) -> None:
        self.label, self.began = label, began
        self._share: float | None = None
        self._marks: list[tuple[float, float]] = []  # when the share was seen to rise, and to what
        self._promise = math.inf, 0.0  # the earliest end that was given, and the time left then

    def advance(self, done: float, total: float) -> None:
        """Take note of the work done. This is cheap, and any thread may call it."""
        self._share = done / total if total else 1.0

    def line(self, now: float) -> str:
        """Look at the work, and say how it stands."""
        share, spent = self._share, f"{_clock_face(now - self.began)} so far"
        if share is None or share >= 1:
            return f"{self.label}: {spent}"
        self._mark(now, share)
        left = self._left(now)
        outlook = f"{_clock_face(math.ceil(left))} left" if left else f"{spent}, time left unknown"
        return f"{self.label}: {math.floor(100 * share)}%, {outlook}"

    def _mark(self, now: float, share: float) -> None:
        if self._marks and share < self._marks[-1][1]:  # more work has turned up
            self._marks, self._promise = [], (math.inf, 0.0)
        if share > (self._marks[-1][1] if self._marks else 0):  # compiling says nothing of the pace
            self._marks.append((now, share))
        if len(self._marks) > _MOST_MARKS:
            del self._marks[1 : _MOST_MARKS // 2 : 2]

    def _at_pace_since(self, mark: int) -> float:
        (then, before), (last, share) = self._marks[mark], self._marks[-1]
        return (1 - share) * (last - then) / (share - before)

    def _left(self, now: float) -> float | None:
        """Return the seconds left, or None if the pace is uneven or the work is overdue."""
        marks = self._marks
        if len(marks) < 3:
            return None
        last = marks[-1][0]
        # The last second of work is judged by the last few, and not by the hour before.
        window = max(min(self._at_pace_since(0), (last - marks[0][0]) / 4), 1.0)
        near = max(bisect_right(marks, (last - window, math.inf)) - 1, 1)
        far = max(bisect_right(marks, (last - 3 * (last - marks[near][0]), math.inf)) - 1, 0)
        least, most = sorted(map(self._at_pace_since, (near, far)))
        left = most - (now - last)
        if most > 1.5 * least or left <= 0 or now - last > 2 * (last - marks[near][0]):
            return None
        end, given = self._promise
        if now - end > left:
            return None
        if now + left < end or left > 2 * max(given, 1.0):
            self._promise = now + left, left
        return left


class Display:
    """Shows the innermost phase. A terminal gets one line, redrawn; a log gets one now and then."""

    def __init__(self) -> None:
        self.phases: list[Phase] = []
        self.lock = threading.RLock()
        self.silent = False
        self._width = 0
        self._logged: tuple[Phase | None, float] = None, -math.inf

    def beat(self, now: float, live: bool) -> None:
        """Show how the work stands, if it is time to. Quick commands show nothing."""
        with self.lock:
            if self.silent or not self.phases:
                return
            phase = self.phases[-1]
            line = printable(phase.line(now))
            if now - self.phases[0].began < (1 if live else 2):
                return
            if live:
                self._width = max(self._width, len(line))
                _write(f"\r{line:{self._width}}")
                return
            shown, then = self._logged
            if now - then >= (min(60, max(2, (now - phase.began) / 5)) if shown is phase else 2):
                self._logged = phase, now
                _write(f"{line}\n")

    def erase(self) -> None:
        """Take the line off a terminal."""
        if self._width:
            _write(f"\r{'':{self._width}}\r")
            self._width = 0


_display = Display()


def _write(text: str) -> None:
    if sys.stderr is not None:
        with suppress(OSError):
            print(text, end="", file=sys.stderr, flush=True)


@contextmanager
def progress(label: str) -> Iterator[Progress]:
    """Name the work inside, and yield `advance(done, total)` for any of it that can report."""
    phase = Phase(label, time.monotonic())
    with _display.lock:
        _display.phases.append(phase)
    try:
        yield phase.advance
    finally:
        with _display.lock:
            _display.phases.remove(phase)


@contextmanager
def aside(for_good: bool = False) -> Iterator[None]:
    """Keep the progress line out of the way of what is printed inside, or from now on."""
    with _display.lock:
        _display.erase()
        _display.silent |= for_good
        yield


@contextmanager
def heartbeat() -> Iterator[None]:
    """Show the phases of the work inside, which is the whole of this process."""
    live, over = sys.stderr is not None and sys.stderr.isatty(), threading.Event()

    def beat() -> None:
        while not over.wait(BEAT):
            _display.beat(time.monotonic(), live)

    def watcher(begins: bool) -> None:
        compiling.close()
        if begins:
            compiling.enter_context(progress("Compiling the engine, which happens once"))

    with progress("Working"), ExitStack() as compiling, compilation.watch(watcher):
        _display.silent = False
        _display.phases[0].began -= time.process_time()  # the user has waited for the imports
        threading.Thread(target=beat, daemon=True).start()
        try:
            yield
        finally:
            with aside(for_good=True):
                over.set()
