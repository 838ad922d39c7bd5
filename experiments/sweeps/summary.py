"""A sweep's chunks as tables: a row a point, or a row a run."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, cast

import numpy as np
import pandas as pd

import abm
from abm import estimates
from experiments.sweeps.store import SCENARIO, Held, Store, decode
from experiments.sweeps.work import Study, scenario_at
from odecheck.epidemic.major import Split, major_size
from odecheck.extinction.survival import ExtinctionTimes

THEORY = ("people", "r0", "ode_final_size", "ode_peak", "ode_final_cases")
ESTIMATED = ("extinct_share", "extinction_time", "restricted_mean_time", "final_size", "peak")
RUN_COLUMNS = ("extinction_time", "elimination_time", "final_size", "peak", "n_events")
ENDS = ("", "_low", "_high")
MAJOR: tuple[str, ...] = (*(f"major_outbreak_share{end}" for end in ENDS), "major_outbreak_size")
MAJOR += ("major_outbreak_borderline", "major_outbreak_undecided")
RESULTS = (*THEORY, *(name + end for name in ESTIMATED for end in ENDS), *MAJOR)
RECORD = ("replicates", "seed", "method", "status", "note")
ROWS_AT_ONCE = 256


def column_of(name: str) -> str:
    """Return the column for a varied name, which is the name unless a result has taken it."""
    taken = ("point", "replicate", *RESULTS, *RECORD, *RUN_COLUMNS)
    return f"parameter.{name}" if name in taken else name


def _statistics(runs: dict[str, np.ndarray], until: float) -> dict[str, float]:
    # A stored sweep is read without building its scenario, which these estimates do not use.
    times = ExtinctionTimes(scenario=cast(Any, None), outcomes=pd.DataFrame(runs), until=until)
    found = {
        "extinct_share": times.extinct,
        "extinction_time": times.quantile(0.5),
        "restricted_mean_time": times.restricted_mean,
        "final_size": estimates.mean(runs["final_size"]).within(0.0),
        "peak": estimates.mean(runs["peak"]).within(0.0),
    }
    for name, column in runs.items():
        if name.startswith("acted."):
            found[name.replace("acted", "acted_share")] = estimates.wilson(
                int(np.isfinite(column).sum()), len(column)
            )
        elif name.startswith("moved."):
            found[name] = estimates.mean(column).within(0.0)
    return {
        name + end: float(f"{number:.10g}")
        for name, estimate in found.items()
        for end, number in zip(ENDS, (estimate.value, estimate.low, estimate.high), strict=True)
    }


def _major(runs: dict[str, np.ndarray], size: float) -> dict[str, float]:
    if not math.isfinite(size):
        return dict.fromkeys(MAJOR, math.nan)
    ongoing = runs.get("ongoing", np.isinf(runs["extinction_time"]))
    split = Split(size, runs["final_size"], ongoing)
    share, count = split.share, len(ongoing)
    doubts = split.borderline / count, split.undecided / count
    found = share.value, share.low, share.high, size, *doubts
    return {name: float(f"{number:.10g}") for name, number in zip(MAJOR, found, strict=True)}


@lru_cache(maxsize=1)
def _study(store: Store) -> Study:
    manifest, scenario = store.manifest, abm.load(store.folder / SCENARIO)
    if scenario.digest != manifest.scenario["digest"]:
        raise abm.ScenarioError(f"{store.folder / SCENARIO} was edited. Restore it.")
    return Study(scenario, manifest.until, manifest.method, manifest.from_dfe)


def _first_release_size(store: Store, point: int) -> float:
    """Work out the size of a major outbreak, which the first release did not store."""
    values = tuple(store.manifest.design.values(point).items())
    try:
        return major_size(scenario_at(_study(store), values))
    except abm.ScenarioError:
        return math.nan


def _runs(held: Held, replicates: int) -> dict[str, np.ndarray]:
    """Return the first `replicates` runs, each once and in order, however they were chunked."""
    parts = [
        decode(content)
        for chunk, content in held.chunks.items()
        if chunk.replicates and chunk.replicates.start < replicates
    ]
    if not parts:
        return {}
    runs = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    numbers, rows = np.unique(runs["replicate"], return_index=True)
    return {name: column[rows[numbers < replicates]] for name, column in runs.items()}


def _where(store: Store, point: int) -> dict[str, Any]:
    values = store.manifest.design.values(point)
    return {"point": point, **{column_of(name): value for name, value in values.items()}}


def _row(store: Store, point: int, major: float | None) -> dict[str, Any]:
    manifest, held = store.manifest, store.held(point)
    row = _where(store, point) | dict.fromkeys(RESULTS, math.nan)
    row |= {"replicates": 0, "seed": manifest.seed_at(point), "method": manifest.method}
    row |= {"status": "ok", "note": ""}
    theory = [decode(content) for chunk, content in held.chunks.items() if not chunk.replicates]
    if theory:
        row |= {name: column[0] for name, column in theory[0].items()}
    runs = _runs(held, manifest.replicates)
    count = len(runs.get("replicate", ()))
    # The runs that did finish are no fair sample: those that fail or last longest are missing.
    if count == manifest.replicates:
        row |= _statistics(runs, manifest.until) | {"replicates": count}
        if major is None and theory and "major_outbreak_size" not in theory[0]:
            major = _first_release_size(store, point)
        row |= _major(runs, major or row["major_outbreak_size"])
        if np.any(runs["extinction_time"] != runs["elimination_time"]):
            returning = "Cases can come from outside, so extinction is the first time with none."
            row["note"] = f"{row['note']} {returning}".strip()
    if held.failure:
        row |= {"status": "failed", "note": held.failure}
    elif count < manifest.replicates or not theory:
        missing = (
            f"{count} of {manifest.replicates} runs{'' if theory else ' and no theory'} stored."
        )
        row |= {"status": "incomplete", "note": missing}
    return row


def _labelled(parts: Iterator[pd.DataFrame], store: Store) -> pd.DataFrame:
    manifest = store.manifest
    frame = pd.concat(parts, ignore_index=True)
    frame.attrs = {
        "vary": [column_of(name) for name in manifest.design.names],
        "keys": manifest.design.names,
        "design": manifest.design.kind,
        "log": [column_of(axis.name) for axis in manifest.design.axes if axis.log],
        **manifest.record(),
    }
    return frame


def by_point(store: Store, major: float | None = None) -> pd.DataFrame:
    """Return the summary, reading a point at a time. `major` replaces each point's own size."""
    points = range(len(store.manifest.design))
    parts = (
        pd.DataFrame([_row(store, point, major) for point in points[first : first + ROWS_AT_ONCE]])
        for first in points[::ROWS_AT_ONCE]
    )
    return _labelled(parts, store).astype({"people": "Int64"})


def by_run(store: Store) -> pd.DataFrame:
    """Return every stored run's outcomes."""

    def parts() -> Iterator[pd.DataFrame]:
        manifest, empty = store.manifest, True
        for point in range(len(manifest.design)):
            if runs := _runs(store.held(point), manifest.replicates):
                empty = False
                runs.pop("ongoing", None)
                yield pd.DataFrame(_where(store, point) | runs)
        if empty:
            yield pd.DataFrame(columns=[*_where(store, 0), "replicate", "seed", *RUN_COLUMNS])

    return _labelled(parts(), store)
