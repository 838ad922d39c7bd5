"""The life of a trigger in one run. The ODE calls these functions, and the engine compiles them.

A switch is a trigger in one group of cities. Its `rule` and its `state` are records.
"""

import math
from typing import Any

import numpy as np

# Waiting for `when` to hold; for the action; for its undoing; for a move's next turn; for `when`
# to fail, so that it can come true anew; or for nothing.
ARMED, PENDING, ACTIVE, REPEATING, RESET, DONE = range(6)
NOTHING, WHEN, RELEASE = range(-1, 2)  # the comparison that a switch watches

RULE = np.dtype(
    [(name, "f8") for name in ("at", "until", "delay", "lasts", "every", "turns")]
    + [(name, "i4") for name in ("intervention", "group", "city")]  # -1 unless each acts alone
    + [("moves", "?"), ("releases", "?")],
    align=True,
)
# `due` is when it next acts or is undone, if that is known.
STATE = np.dtype([("due", "f8"), ("start", "f8"), ("turns", "i4"), ("phase", "i4")], align=True)
FRESH = (math.inf, math.inf, 0, ARMED)

_ROUNDING = 1e-12  # so that 3 people at scale 0.1 are 30


def margin(above: Any, below: Any, strict: Any, ease: Any) -> Any:
    """Return what is 0 or more where a comparison holds, or falls short by the share `ease`."""
    slack = ease + (1 - 2 * strict) * _ROUNDING
    return above - below + slack * np.minimum(np.abs(above), np.abs(below)) - 1e-300 * strict


def watched(state: Any, rule: Any, time: float) -> int:
    """Return the comparison that could change a switch now."""
    if state.phase == ACTIVE:
        return RELEASE if rule.releases else NOTHING
    early = state.phase == PENDING and time <= rule.at
    return WHEN if early or state.phase == ARMED or state.phase == RESET else NOTHING


def sense(state: Any, rule: Any, time: float, holds: bool) -> None:
    """Tell a switch whether the comparison that it watches holds."""
    if state.phase == ACTIVE:
        state.due = time if holds else state.due
    elif not holds:
        state.phase, state.due = ARMED, math.inf
    elif state.phase == ARMED:
        due = max(time, rule.at) + rule.delay
        state.phase = PENDING if due < rule.until else DONE
        state.due = due if due < rule.until else math.inf


def turn(state: Any, rule: Any) -> None:
    """Take a switch past the time at which it is due: it acts, or is undone if it was active."""
    time, undone = state.due, state.phase == ACTIVE
    if state.phase == PENDING:
        state.start = time
    state.turns += 0 if undone else 1
    if not undone and not rule.moves:
        state.phase, state.due = ACTIVE, min(time + rule.lasts, rule.until)
        return
    following = state.start + state.turns * rule.every if rule.every else time
    if state.turns >= rule.turns or following >= rule.until:
        state.phase, state.due = DONE, math.inf
    elif rule.every:
        state.phase, state.due = REPEATING, following
    else:
        state.phase, state.due = RESET, math.inf
