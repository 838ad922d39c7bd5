"""Run a sweep, or read one from its folder."""

import os
import tempfile
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

import abm
from abm import version
from abm.engine.seeds import choose_seed, whole_number
from abm.errors import ScenarioError, positive, unknown
from abm.progress import Progress
from abm.scenario.arguments import ScenarioLike, as_scenario
from abm.spreadsheet import as_csv
from experiments.pools import remote
from experiments.pools.chunks import require_runs
from experiments.pools.threads import Threads
from experiments.sweeps import schedule, store, summary
from experiments.sweeps.design import Design, Values, counts_people, make_design
from experiments.sweeps.manifest import Manifest
from experiments.sweeps.work import Study, is_scale, with_point
from odecheck.scope import require_infection

POINTS_TRIED = 50


class FailedPointsWarning(UserWarning):
    """Some points of a sweep failed; the rest are good."""


def sweep(
    scenario: ScenarioLike,
    vary: Mapping[str, Values],
    replicates: int = 64,
    seed: int | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    design: str = "grid",
    samples: int | None = None,
    until: float | None = None,
    from_dfe: bool = False,
    method: str = "exact",
    major: int | None = None,
    workers: int | None = None,
    scheduler: remote.Scheduler = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Return a row a point, with R0, the ODE's outcome and the agents', with 95% intervals.

    Args:
        scenario: A scenario, or a name or path for `abm.load`.
        vary: For each `NAME`, `CITY.NAME` or `scale`, its values: numbers, or text such as
            "0:0.1:12" or "1e-4:0.1:12:log". A sampled design takes (low, high), "0:0.1" or
            "1e-4:0.1:log".
        replicates: Runs at each point.
        seed: Fixes the runs and a sampled design. By default that of `out`, or a new one.
        out: A folder that keeps the work and `summary.csv`. What it holds is not done again.
        design: "grid" for every combination, or "lhs" or "sobol" for `samples` points.
        samples: The number of points in a sampled design.
        until: The end time; by default the scenario's duration.
        from_dfe: Start each point from its own disease-free equilibrium.
        method: "exact", or an approximation: "averaged" or "leap".
        major: The new infections that make an outbreak major; by default each point's own size.
        workers: Threads on this machine, or processes with `scheduler="local"`.
        scheduler: A `dask.distributed.Client`, a scheduler's address, or "local".
        chunk_size: Runs in a chunk. It changes no result.
        progress: Called with the work done and the work that was missing.

    Returns:
        The summary, whose `attrs` record the scenario, seed and versions. A point that fails has
        `status` "failed" and the cause in `note`, and gives a warning.

    Examples:
        >>> summary = experiments.sweep("sir", {"beta": [0.05, 0.2]}, 8, seed=1, until=5)
        >>> summary["r0"].tolist()
        [0.5, 2.0]
    """
    scenario = as_scenario(scenario)
    until = scenario.duration if until is None else until
    _check_settings(until, major=major, workers=workers, chunk_size=chunk_size)
    require_runs(replicates, method, scenario)
    study = Study(scenario, float(until), method, bool(from_dfe))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        begun = store.read_manifest(folder)
        seed = begun.seed if begun and seed is None else choose_seed(seed)
        points = make_design(vary, design, samples, seed)
        _check_points(scenario, points)
        asked = _manifest(study, points, seed, int(replicates))
        text = scenario.to_toml()
        chunks = stack.enter_context(store.writing(folder, asked, text))
        tally = schedule.take_stock(chunks)
        if total := tally.missing + tally.missing_theory:
            meter = schedule.Meter(total, progress)
            with ExitStack() as connection:
                pool = (
                    Threads(workers, meter.show)
                    if scheduler is None
                    else connection.enter_context(remote.connect(scheduler, workers))
                )
                schedule.fill(chunks, study, pool, chunk_size, meter.advance)
        frame = summary.by_point(chunks, major)
        chunks.keep(store.SUMMARY, as_csv(frame))
        chunks.keep(store.SCENARIO, text.encode())  # it may have left with an earlier report
    frame.attrs |= {"runs_kept": tally.kept, "chunks_damaged": tally.damaged}
    frame.attrs["moved_to"] = [path.relative_to(folder).as_posix() for path in chunks.moved_to]
    _report_failures(frame)
    return frame


def load_sweep(folder: str | os.PathLike[str], by: str = "point") -> pd.DataFrame:
    """Read a sweep's folder, a row a "point" or a row a "run". Nothing in it is changed.

    It may be unfinished, still running, or from another engine version.

    Args:
        folder: The `out` of a sweep.
        by: "point" for the summary, or "run" for every stored run's outcomes.

    Returns:
        The table, whose `attrs` record the scenario, seed and versions.

    Examples:
        >>> _ = experiments.sweep("sir", {"beta": [0.05, 0.2]}, 8, seed=1, until=5, out="betas")
        >>> len(experiments.load_sweep("betas", by="run"))
        16
    """
    tables = {"point": summary.by_point, "run": summary.by_run}
    if by not in tables:
        raise unknown("kind of row", str(by), tables)
    manifest = store.read_manifest(Path(folder))
    if manifest is None:
        raise ScenarioError(f"{folder}: there is no {store.MANIFEST} here. Name a sweep's folder.")
    return tables[by](store.Store(Path(folder), manifest))


def _check_settings(until: Any, **counts: Any) -> None:
    for name, count in counts.items():
        if count is not None:
            whole_number(count, name, 1)
    positive("until", until)


def _check_points(scenario: abm.Scenario, design: Design) -> None:
    """Refuse, before a folder is begun, a sweep in which no point could tell anything."""
    require_infection(scenario)
    names = {key: scenario.locate(key)[0] for key in design.names if not is_scale(scenario, key)}
    errors = []
    for point in range(len(design)):
        try:
            used = with_point(scenario, design.values(point)).used
            break
        except ScenarioError as error:
            errors.append(error)
            if len(errors) == len(design):
                raise errors[0] from None
            if len(errors) == POINTS_TRIED:
                used = scenario.used
                break
    for key, name in names.items():
        if name not in used and not counts_people(name):
            raise ScenarioError(
                f"{scenario.source}: no rate depends on {key!r} in this sweep, so every value of "
                "it would give the same. Vary another parameter."
            )


def _manifest(study: Study, design: Design, seed: int, replicates: int) -> Manifest:
    kept = ("digest", "source", "title", "time_unit", "table_hashes")
    return Manifest(
        version=version.__version__,
        engine_version=version.ENGINE_VERSION,
        scenario={name: getattr(study.scenario, name) for name in kept},
        seed=int(seed),
        replicates=replicates,
        until=study.until,
        method=study.method,
        from_dfe=study.from_dfe,
        design=design,
    )


def _report_failures(frame: pd.DataFrame) -> None:
    failed = frame[frame["status"] == "failed"]
    if len(failed):
        first = f"At point {failed['point'].iloc[0]}: {failed['note'].iloc[0]}"
        if len(failed) == len(frame) and not frame["replicates"].any():
            raise ScenarioError(f"every point failed. {first}")
        message = f"{len(failed)} of {len(frame)} points failed. {first}"
        warnings.warn(message, FailedPointsWarning, stacklevel=3)
