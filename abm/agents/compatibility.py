"""What differs between Mesa 3.3 and 3.5, kept in one place."""

import importlib
import math
import multiprocessing
from typing import Any

# Importing Mesa 3.3 changes how the whole program starts processes, which is not ours to choose.
_start_method = multiprocessing.get_start_method(allow_none=True)
mesa: Any = importlib.import_module("mesa")
if multiprocessing.get_start_method(allow_none=True) != _start_method:
    multiprocessing.set_start_method(_start_method, force=True)


def take_over_clock(model: Any) -> None:
    """Stop Mesa 3.5 from calling `step` at whole times; the model keeps its own time."""
    if schedule := getattr(model, "_default_schedule", None):
        schedule.stop()


def next_due(model: Any) -> float:
    """Return the time of the first thing scheduled with Mesa 3.5's `schedule_event`, or inf."""
    if (events := getattr(model, "_event_list", None)) is None:
        return math.inf
    try:
        event = events.pop_event()  # its `peek_ahead` reads the whole list
    except IndexError:
        return math.inf
    events.add_event(event)
    return event.time


def execute_next(model: Any) -> None:
    """Carry out the first thing scheduled."""
    model._event_list.pop_event().execute()


def forget_ids(model: Any) -> None:
    """Take a model out of Mesa 3.3's class-level table of ids, which would keep it for ever."""
    getattr(mesa.Agent, "_ids", {}).pop(model, None)
