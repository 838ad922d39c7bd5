"""The errors that a user's input can cause."""

import difflib
import math
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class ScenarioError(ValueError):
    """Input that cannot be used. The message gives the place, the cause and the fix."""


class RateError(ScenarioError):
    """A rate became negative, infinite or undefined during a run."""


class AveragingWarning(UserWarning):
    """Travel is too slow, or places are too small, for `method="averaged"` to be accurate."""


class OutOfEvents(ScenarioError):
    """Runs have used up their budget of events."""


@contextmanager
def at(place: str) -> Iterator[None]:
    """Put `place` in front of any `ScenarioError` raised inside."""
    try:
        yield
    except ScenarioError as error:
        if str(error).startswith((f"{place}: ", f"{place}, line ")):
            raise
        raise type(error)(f"{place}: {error}") from None


def reason(error: ScenarioError, place: str) -> str:
    """Return an error's message without the `place` that `at` put in front."""
    return str(error).removeprefix(f"{place}: ")


def positive(name: str, value: float) -> float:
    """Return an argument that must be a finite number above 0."""
    if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise ScenarioError(f"{name} is {quoted(value)}. Give a finite number above 0.")
    return float(value)


def place_in(source: str, line: int | str) -> str:
    """Name a line of a file, or a part of one that is described in words."""
    return f"{source}, line {line}" if isinstance(line, int) else f"{source}, {line}"


def quoted(text: object, most: int = 120) -> str:
    """Quote a user's value for a message, cut short if it is long."""
    shown = repr(text)
    return shown if len(shown) <= most else f"{shown[:most]}..."


def unknown(kind: str, name: str, known: Iterable[str]) -> ScenarioError:
    """Return the error for a name that is not among `known`, with the nearest that is."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    near = difflib.get_close_matches(name.casefold(), folded, n=1)
    if near:
        fix = f"Did you mean {folded[near[0]]!r}?"
    elif names:
        fix = f"Use one of: {', '.join(names[:12])}{', ...' if len(names) > 12 else '.'}"
    else:
        fix = "None is defined; define it first."
    return ScenarioError(f"unknown {kind} {quoted(name)}. {fix}")
