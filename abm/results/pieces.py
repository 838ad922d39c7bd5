"""An ensemble's long tables, a piece at a time. Whole, they take several times its memory."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from abm.results.runs import OUTCOMES, Runs, Summary

if TYPE_CHECKING:
    import pandas as pd

ROWS = 250_000  # in a piece, unless one run has more at one time
_ALL = slice(None)


class LongTable(NamedTuple):
    """A table of so many `rows`, which `pieces()` yields in order."""

    rows: int
    pieces: Callable[[], Iterator["pd.DataFrame"]]


def long_tables(runs: Runs | Summary) -> dict[str, LongTable]:
    """Return by name what `summary`, `outcomes`, `to_frame` and `incidence_frame` would."""
    scenario, count, times = runs.scenario, len(runs.replicates), len(runs.times)
    cells = len(scenario.cities) * len(scenario.states)
    tables = {
        "summary": LongTable(times * cells, partial(_summary, runs, cells)),
        "outcomes": LongTable(count, partial(_outcomes, runs)),
    }
    if isinstance(runs, Summary):
        return tables
    kinds: dict[str, tuple[int, Callable[[Runs], pd.DataFrame]]] = {
        "counts": (cells, Runs.to_frame),
        "incidence": (len(scenario.cities) * len(scenario.transitions), Runs.incidence_frame),
    }
    if scenario.routes.round_trip.any():
        kinds["counts_by_residence"] = cells, partial(Runs.to_frame, by="residence")
    if scenario.ages:
        kinds["counts_by_age"] = cells * len(scenario.ages), partial(Runs.to_frame, by="age")
    return tables | {
        name: LongTable(count * times * width, partial(_trajectories, runs, width, table))
        for name, (width, table) in kinds.items()
    }


def _slices(length: int, rows_each: int) -> Iterator[slice]:
    size = max(ROWS // max(rows_each, 1), 1)
    return (slice(first, first + size) for first in range(0, length, size))


def _part(runs: Any, which: slice, when: slice) -> Any:
    """Return some of the runs at some of the times, without copying them."""
    fields = {name: getattr(runs, name)[which] for name in ("replicates", *OUTCOMES)}
    if isinstance(runs, Summary):
        fields |= {"mean": runs.mean[when], "sd": runs.sd[when]}
    else:
        fields["_arrays"] = {name: array[which, when] for name, array in runs._arrays.items()}
        fields["_stopped_at"] = None if runs._stopped_at is None else runs._stopped_at[which]
    return replace(runs, times=runs.times[when], **fields)


def _summary(runs: Runs | Summary, cells: int) -> Iterator["pd.DataFrame"]:
    for when in _slices(len(runs.times), cells):
        yield _part(runs, _ALL, when).summary()


def _outcomes(runs: Runs | Summary) -> Iterator["pd.DataFrame"]:
    for which in _slices(len(runs.replicates), 1):
        yield runs._labelled(_part(runs, which, _ALL).outcomes())


def _trajectories(
    runs: Runs, width: int, table: Callable[[Runs], "pd.DataFrame"]
) -> Iterator["pd.DataFrame"]:
    for which in _slices(len(runs.replicates), width * len(runs.times)):
        for when in _slices(len(runs.times), width):  # several only if `which` is one run
            before = min(when.start, 1)  # new events are counted from the time before
            piece = table(_part(runs, which, slice(when.start - before, when.stop)))
            yield runs._labelled(piece.iloc[before * width :])
