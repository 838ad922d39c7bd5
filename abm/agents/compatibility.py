"""What differs between Mesa 3.3, 3.4 and 3.5, kept in one place."""

import importlib
import inspect
import itertools
import math
import multiprocessing
import sys
import traceback
import warnings
from typing import Any

# Importing Mesa 3.3 changes how the whole program starts processes, which is not ours to choose.
_start_method = multiprocessing.get_start_method(allow_none=True)
mesa: Any = importlib.import_module("mesa")
if multiprocessing.get_start_method(allow_none=True) != _start_method:
    multiprocessing.set_start_method(_start_method, force=True)

_OBSERVED_TIME = inspect.getattr_static(mesa.Model, "time", None)


def set_time(model: Any, time: float) -> None:
    """Set the clock, and tell whoever observes it on Mesa 3.5."""
    if _OBSERVED_TIME is not None:
        _OBSERVED_TIME.__set__(model, time)
    model._time = time


def simulator_steps(model: Any) -> bool:
    """Say whether a simulator of Mesa 3.4 is in charge: it sets the time, and then calls `step`."""
    return getattr(model, "_simulator", None) is not None and not hasattr(model, "_event_list")


def wants_steps(model: Any) -> bool:
    """Say whether Mesa 3.5 would take steps, as it does under any but a `DEVSimulator`."""
    return all(kind.__name__ != "DEVSimulator" for kind in type(model._simulator).__mro__)


def page_is_asking() -> bool:
    """Say whether the caller was called by `SolaraViz`.

    On Mesa 3.5 that refuses a model whose `scenario` is anything but None or Mesa's own class.
    """
    return sys._getframe(2).f_globals.get("__name__") == "mesa.visualization.solara_viz"


def in_batch_run() -> bool:
    """Say whether Mesa's `batch_run` is making the model."""
    frames = traceback.walk_stack(sys._getframe())
    return any(frame.f_globals.get("__name__") == "mesa.batchrunner" for frame, _ in frames)


def warn_of_lost_seed() -> None:
    """Warn that `batch_run` has passed no seed, on the versions that overwrite a given one."""
    if "rng" in inspect.signature(mesa.batch_run).parameters:
        warnings.warn(
            "batch_run gave this model no seed, so it drew one. Mesa overwrites a seed that is "
            "among the parameters; give the seeds as batch_run(..., rng=[1, 2, 3]).",
            stacklevel=3,
        )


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
    if (event := model._event_list.pop_event()).fn is not None:  # a copy's, whose owner was gone
        event.execute()


def next_event_id(model: Any) -> int:
    """Return a number above that of everything scheduled so far."""
    return next(mesa.time.Event._ids) if hasattr(model, "_event_list") else 0


def continue_event_ids(first: int) -> None:
    """Number events from at least `first`: in a new process, ties must still go to the older."""
    if first and next(mesa.time.Event._ids) < first:
        mesa.time.Event._ids = itertools.count(first)


def forget_ids(model: Any) -> None:
    """Take a model out of Mesa 3.3's class-level table of ids, which would keep it for ever."""
    getattr(mesa.Agent, "_ids", {}).pop(model, None)
