"""Ensembles spread over a Dask cluster, with the results that this machine would give."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

import abm
from abm import limits
from abm.engine.advice import warn_of
from abm.engine.seeds import choose_seed, whole_number
from abm.progress import Progress
from abm.results.columns import Columns
from abm.results.runs import BY_REPLICATE, Summary
from abm.scenario.arguments import ScenarioLike, as_scenario, output_times
from experiments.pools.chunks import chunk_size, split
from experiments.pools.remote import Scheduler, connect

if TYPE_CHECKING:
    from distributed import Client
    from numpy.typing import ArrayLike

__all__ = ["simulate", "summarise"]


def simulate(
    scenario: ScenarioLike,
    replicates: int = 1,
    seed: int | None = None,
    times: "ArrayLike | None" = None,
    workers: int | None = None,
    *,
    scheduler: Scheduler = None,
    **options: Any,
) -> "abm.Runs":
    """Return what `abm.simulate` does, with the replicates spread over a Dask cluster.

    Args:
        scenario: What to simulate.
        replicates: How many runs.
        seed: Drawn, and recorded in the result, if None.
        times: When to record; by default 101 times over the duration.
        workers: Processes with `scheduler="local"`, or threads with no scheduler.
        scheduler: A `dask.distributed.Client`, an address, "local", or None for no cluster.
        **options: The other keywords of `abm.simulate`.

    Returns:
        The runs, in order, as one machine would give them.
    """
    scenario = as_scenario(scenario)
    if scheduler is None:
        return abm.simulate(scenario, replicates, seed, times, workers, **options)
    width = Columns(scenario, options.get("by_stratum", False)).width
    size = 8 * whole_number(replicates, "replicates") * len(output_times(scenario, times)) * width
    fix = "Ask for fewer replicates or times, or use summarise, which keeps no trajectories."
    limits.require(size, limits.OUTPUT_BYTES, "bytes of output", fix)
    options |= {"scenario": scenario, "times": times}
    parts = _spread(abm.simulate, scheduler, workers, replicates, seed, **options)
    return abm.Runs.concatenate(sorted(parts, key=lambda runs: runs.replicates[0]))


def summarise(
    scenario: ScenarioLike,
    replicates: int = 1,
    seed: int | None = None,
    times: "ArrayLike | None" = None,
    workers: int | None = None,
    *,
    scheduler: Scheduler = None,
    **options: Any,
) -> Summary:
    """Return what `abm.summarise` does, from a cluster. `mean` and `sd` agree to rounding.

    Args:
        scenario: What to simulate.
        replicates: How many runs.
        seed: Drawn, and recorded in the result, if None.
        times: When to record; by default 101 times over the duration.
        workers: Processes with `scheduler="local"`, or threads with no scheduler.
        scheduler: A `dask.distributed.Client`, an address, "local", or None for no cluster.
        **options: The other keywords of `abm.summarise`.

    Returns:
        The moments over the runs, and each run's outcomes.
    """
    scenario = as_scenario(scenario)
    if scheduler is None:
        return abm.summarise(scenario, replicates, seed, times, workers, **options)
    options |= {"scenario": scenario, "times": times}
    columns: dict[str, list[np.ndarray]] = {name: [] for name in (*BY_REPLICATE, "_turns")}
    seen, mean, squares, reached = 0, np.zeros(()), np.zeros(()), None
    for part in _spread(abm.summarise, scheduler, workers, replicates, seed, **options):
        for name, column in columns.items():
            column.append(getattr(part, name))
        reached = part._arrivals.plus(reached)
        size, gap = len(part.replicates), part.mean - mean
        within = np.nan_to_num(part.sd) ** 2 * (size - 1)
        squares = squares + within + gap**2 * seen * size / (seen + size)
        mean, seen = mean + gap * size / (seen + size), seen + size
    order = np.argsort(np.concatenate(columns["replicates"]))
    joined = {name: np.concatenate(columns[name])[order] for name in BY_REPLICATE}
    joined["_turns"] = np.concatenate(columns["_turns"])
    sd = np.sqrt(squares / (seen - 1)) if seen > 1 else part.sd
    return replace(part, scenario=scenario, mean=mean, sd=sd, _reached=reached, **joined)


def _spread(
    function: Callable[..., Any],
    scheduler: "str | Client",
    workers: int | None,
    replicates: int,
    seed: int | None,
    first_replicate: int = 0,
    progress: Progress | None = None,
    **options: Any,
) -> Iterator[Any]:
    """Yield `function`'s result for each chunk of the replicates, as they finish."""
    first, done = whole_number(first_replicate, "first_replicate"), 0
    every = range(first, first + whole_number(replicates, "replicates", 1))
    run = partial(function, seed=choose_seed(seed), workers=1, **options)
    with connect(scheduler, workers) as cluster:
        spans = split(every, lambda: chunk_size(len(every), cluster.slots, fewest=64))
        with closing(cluster.map(_run_span, run, spans)) as results:
            for span, part in results:
                if isinstance(part, Exception):
                    raise part
                if not done:  # the workers' own warnings stay with them
                    warn_of(part.scenario, part.notes, stacklevel=4)
                done += len(span)
                if progress:
                    progress(done, len(every))
                yield part


def _run_span(run: Callable[..., Any], span: range) -> Any:
    return run(replicates=len(span), first_replicate=span.start)


@contextmanager
def simulator(scheduler: Scheduler, workers: int | None = None) -> Iterator[Callable[..., Any]]:
    """Give a stand-in for `abm.simulate` that keeps one connection over many calls."""
    if scheduler is None:
        yield abm.simulate
        return
    with connect(scheduler, workers) as cluster:
        yield partial(simulate, scheduler=cluster.client)
