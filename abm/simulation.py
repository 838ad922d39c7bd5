"""Run many replicates of a scenario."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from abm import limits
from abm.engine import ledger as book
from abm.engine.advice import method_notes, warn_of
from abm.engine.averaged.outputs import Moments
from abm.engine.ensemble import Ensemble, worker_count
from abm.engine.ledger import Batch
from abm.engine.seeds import choose_seed, whole_number
from abm.methods import require_method
from abm.progress import Progress
from abm.results.arrivals import Arrivals, outputs_before
from abm.results.columns import Columns
from abm.results.runs import Runs, Summary
from abm.scenario.arguments import ScenarioLike, as_scenario, output_times
from abm.scenario.diary import Diary

_SUMMARY_CELLS = 2_000_000  # in one batch's outputs


def simulate(
    scenario: ScenarioLike,
    replicates: int = 1,
    seed: int | None = None,
    times: ArrayLike | None = None,
    workers: int | None = None,
    *,
    until: float | None = None,
    method: str = "exact",
    agents: bool = False,
    stop_at_extinction: bool = False,
    first_replicate: int = 0,
    by_stratum: bool = False,
    budget: float = math.inf,
    progress: Progress | None = None,
) -> Runs:
    """Simulate replicates of a scenario, and keep their trajectories.

    Replicate k of a seed is one history, whatever the other arguments, `method` apart.

    Args:
        scenario: What to simulate: a `Scenario`, a file's path or a shipped name.
        replicates: How many runs.
        seed: Drawn, and recorded in the result, if None.
        times: When to record; the runs end at the last. One number is that one time.
        workers: Threads; by default one for each core.
        until: In place of `times`, record 101 times up to this; by default up to the duration.
        method: "exact"; or, approximately, "leap" for tau-leaping, or "averaged" to spread the
            uninfected over places by their settled shares in place of simulating their trips.
        agents: Track every person, and count them. The result is the same.
        stop_at_extinction: End a run once nothing is infected and no infection can be imported.
        first_replicate: The number of the first run.
        by_stratum: Also keep the count of every stratum.
        budget: Raise `ScenarioError` if the runs together take more events than this.
            Leaping, which takes many at once, has no such limit.
        progress: Called now and then with the replicates done and their total.

    Returns:
        The counts and the incidence at each time, and each run's outcomes.
    """
    job = _Job(scenario, replicates, seed, times, until, workers, method, first_replicate)
    columns = Columns(job.scenario, by_stratum)
    shape = (job.replicates, len(job.times), columns.width)
    limits.require(
        8 * math.prod(shape) + book.LEDGER.itemsize * job.replicates,
        limits.OUTPUT_BYTES,
        "bytes of output",
        "Ask for fewer replicates or times, or use abm.summarise, which keeps no trajectories.",
    )
    outputs = np.zeros(shape, dtype=np.int64)
    ensemble = job.ensemble(columns, agents, stop_at_extinction)
    size = ensemble.batch_size(job.replicates, job.workers)
    for _ in job.run(ensemble, columns, size, lambda part: outputs[part], progress, budget):
        pass
    ledgers = job.ledgers
    stopped_at = np.where(ledgers["status"] == book.STOPPED, ledgers["time"], math.inf)
    return Runs(
        _arrays=columns.split(outputs),
        _stopped_at=stopped_at if stop_at_extinction else None,
        **job.outcomes(),
    )


def summarise(
    scenario: ScenarioLike,
    replicates: int = 1,
    seed: int | None = None,
    times: ArrayLike | None = None,
    workers: int | None = None,
    *,
    until: float | None = None,
    method: str = "exact",
    first_replicate: int = 0,
    progress: Progress | None = None,
) -> Summary:
    """Simulate the runs that `simulate` would, keeping only their moments and outcomes.

    Args:
        scenario: What to simulate: a `Scenario`, a file's path or a shipped name.
        replicates: How many runs.
        seed: Drawn, and recorded in the result, if None.
        times: When to record; the runs end at the last. One number is that one time.
        workers: Threads; by default one for each core.
        until: In place of `times`, record 101 times up to this; by default up to the duration.
        method: "exact"; or, approximately, "leap" for tau-leaping, or "averaged" to spread the
            uninfected over places by their settled shares in place of simulating their trips.
        first_replicate: The number of the first run.
        progress: Called now and then with the replicates done and their total.

    Returns:
        The mean and standard deviation of the counts at each time, and each run's outcomes.
    """
    job = _Job(scenario, replicates, seed, times, until, workers, method, first_replicate)
    columns = Columns(job.scenario, finer=False)
    shape = (len(job.times), columns.width)
    needed = 8 * math.prod(shape) * 4 * job.workers + book.LEDGER.itemsize * job.replicates
    limits.require(needed, limits.OUTPUT_BYTES, "bytes of output", "Ask for fewer runs or times.")
    ensemble = job.ensemble(columns)
    # Batches are the same for any number of workers, and so then is the rounding.
    summed, places = method == "averaged", (len(job.scenario.cities), len(job.scenario.states))
    most = Moments.most_runs(job.scenario) if summed else _SUMMARY_CELLS // math.prod(shape)
    size = max(1, min(ensemble.batch_size(job.replicates, 4), most))

    reported, reached = columns.tallies.reported(), None

    def scratch(part: slice) -> np.ndarray | Moments:
        if summed:
            return Moments(part.stop - part.start, len(job.times), places, reported)
        return np.zeros((part.stop - part.start, *shape), dtype=np.int64)

    seen, mean, squares = 0, np.zeros(()), np.zeros(())
    for batch in job.run(ensemble, columns, size, scratch, progress):
        runs = len(batch.ledgers)
        if isinstance(batch.outputs, Moments):
            centre, own = batch.outputs.mean_and_squares()
            first = batch.outputs.first
        else:
            counts = columns.view(batch.outputs, "location")
            centre, own = counts.mean(axis=0), counts.var(axis=0) * runs
            first = outputs_before(columns.split(batch.outputs)["infections"])
        final = columns.tallies.infections(batch.tallies)
        reached = Arrivals.of(job.scenario, len(job.times), first, final).plus(reached)
        gap, share = centre - mean, runs / (seen + runs)
        squares = squares + own + gap**2 * seen * share
        mean, seen = mean + gap * share, seen + runs
    spread = np.sqrt(squares / (seen - 1)) if seen > 1 else np.full_like(mean, np.nan)
    return Summary(mean=mean, sd=spread, _reached=reached, **job.outcomes())


class _Job:
    """The checked arguments of a simulation, and the ledgers of its runs."""

    def __init__(
        self,
        scenario: ScenarioLike,
        replicates: int,
        seed: int | None,
        times: ArrayLike | None,
        until: float | None,
        workers: int | None,
        method: str,
        first_replicate: int,
    ) -> None:
        require_method(method)
        self.scenario, self.method = as_scenario(scenario), method
        self.replicates = whole_number(replicates, "replicates", 1)
        self.first = whole_number(first_replicate, "first_replicate")
        self.seed, self.workers = choose_seed(seed), worker_count(workers)
        self.times = output_times(self.scenario, times, until)

    def ensemble(self, columns: Columns, people: bool = False, stop: bool = False) -> Ensemble:
        require_method(self.method, self.scenario, people)
        times = self.times
        self.notes = method_notes(self.scenario, self.method, times[-1])
        warn_of(self.scenario, self.notes, stacklevel=4)
        return Ensemble(
            self.scenario, self.seed, times[-1], times, columns.views, self.method, people, stop
        )

    def run(
        self,
        ensemble: Ensemble,
        columns: Columns,
        size: int,
        outputs: Callable[[slice], Any],
        progress: Progress | None,
        budget: float = math.inf,
    ) -> Iterator[Batch]:
        total, initial = self.replicates, self.scenario.initial
        self.ledgers = np.empty(total, book.LEDGER)
        self.final_size = np.empty(total, dtype=np.int64)
        parts = [slice(first, min(first + size, total)) for first in range(0, total, size)]
        counts = np.broadcast_to(initial, (total, len(initial)))
        batches = (ensemble.batch(counts[part], outputs(part)) for part in parts)
        finished = ensemble.run(batches, self.first, total, self.workers, progress, budget)
        self.diaries: list[Diary] = []
        for part, (batch, diary) in zip(parts, finished, strict=True):
            self.diaries.append(diary)
            self.ledgers[part] = batch.ledgers
            self.final_size[part] = columns.tallies.infections(batch.tallies).sum(axis=1)
            yield batch

    def outcomes(self) -> dict[str, Any]:
        ledgers, scenario = self.ledgers, self.scenario
        gone = (ledgers["infected"] == 0) & (scenario.last_import <= self.times[-1])
        gone &= bool(scenario.infected)
        never_seen = gone & (ledgers["fadeouts"] == 0)
        diary = Diary.join(self.diaries)
        diary.turns["run"] += self.first
        return {
            "scenario": scenario,
            "seed": self.seed,
            "times": self.times,
            "method": self.method,
            "notes": self.notes,
            "replicates": self.first + np.arange(self.replicates),
            "n_events": ledgers["events"].copy(),
            "extinction_time": np.where(never_seen, 0.0, ledgers["first_fadeout"]),
            "elimination_time": np.where(
                never_seen, 0.0, np.where(gone, ledgers["last_fadeout"], math.inf)
            ),
            "fadeouts": ledgers["fadeouts"].copy(),
            "reintroductions": ledgers["reintroductions"].copy(),
            "peak": ledgers["peak"].astype(np.int64),
            "final_size": self.final_size,
            "acted": diary.acted,
            "moved": diary.moved.astype(np.int64),
            "_turns": diary.turns,
        }
