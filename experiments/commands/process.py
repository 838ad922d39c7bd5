"""A command as a process: its exit code, its errors and Ctrl-C."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from types import FrameType

import typer

from abm.errors import ScenarioError
from experiments.text import printable
from experiments.waiting import aside, heartbeat

BAD_INPUT = 2
INTERRUPTED = 130
CLOSED_PIPE = 141  # what a shell reports for a program that SIGPIPE ended
SECONDS_TO_TIDY_UP = 1.5

typed_command: ContextVar[tuple[str, ...]] = ContextVar("typed_command", default=())


class ClosedPipeError(Exception):
    """Nobody reads standard output. Not an `OSError`, which Typer would turn into exit code 1."""


def say(message: str) -> None:
    """Write a line that is not a result, on standard error."""
    with aside(), suppress(OSError):
        print(printable(message, lines=True), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Write a result on standard output, whatever its encoding. That ends the wait for it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        with aside(for_good=True):
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        raise ClosedPipeError from None


def new_app() -> typer.Typer:
    """Return an application with plain help, which starts faster than Rich's."""
    return typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )


def execute(app: typer.Typer, program: str, arguments: Sequence[str] | None) -> int:
    """Run `app`, turn whatever a user can cause into a message, and return the exit code."""
    words = [str(word) for word in (sys.argv[1:] if arguments is None else arguments)]
    token = typed_command.set((*program.split(), *words))
    try:
        app(words, prog_name=program)
    except SystemExit as end:
        return int(end.code or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    except ClosedPipeError:
        return CLOSED_PIPE
    except ScenarioError as error:
        return _refuse(str(error))
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _refuse(f"{place}{error.strerror or error}.")
    except MemoryError:
        return _refuse("this needs more memory than there is. Ask for fewer runs or times.")
    finally:
        typed_command.reset(token)
    return 0


def _refuse(message: str) -> int:
    say(f"Error: {message}")
    return BAD_INPUT


def _interrupt(number: int, frame: FrameType | None) -> None:
    # Compilers and thread pools can swallow the exception or sit on it, so set a deadline too.
    deadline = threading.Timer(SECONDS_TO_TIDY_UP, os._exit, [INTERRUPTED])
    deadline.daemon = True
    deadline.start()
    raise KeyboardInterrupt


def leave(work: Callable[[], int]) -> None:
    """Do `work` as the whole of this process, and exit with the code that it returns."""
    os.environ["MPLBACKEND"] = "agg"
    gc.set_threshold(100_000)  # importing makes many objects and little garbage
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, _interrupt)
    try:
        with heartbeat():
            code = work()
    except KeyboardInterrupt:
        code = INTERRUPTED
    if code == INTERRUPTED:
        say("Interrupted.")
    try:
        print(end="", flush=True)
    except OSError:  # Python would try again on the way out, and complain
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    gc.freeze()  # or Python would search every loaded library for garbage on the way out
    sys.exit(code)
