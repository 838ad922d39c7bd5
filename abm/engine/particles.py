"""Run from given states until a level of cases is reached: the step of rare-event methods."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from abm.channels.table import Tallies
from abm.engine import ledger as book
from abm.engine.averaged.census import Census
from abm.engine.ensemble import Ensemble, worker_count
from abm.engine.ledger import Batch
from abm.methods import require_method
from abm.progress import Progress
from abm.scenario.scenario import Scenario


class Stopped(NamedTuple):
    """Where runs stopped, and what they did on the way; each array is indexed by run first.

    `infections` are of people and `vector_infections` of vectors, both by city. The `counts`
    of averaged runs are a `Census`, in which the uninfected who are pooled count as at home.
    """

    counts: Any
    time: np.ndarray
    events: np.ndarray
    infections: np.ndarray
    incidence: np.ndarray
    vector_infections: np.ndarray


def advance(
    scenario: Scenario,
    counts: ArrayLike | Census,
    *,
    until: float,
    seed: int,
    n: int | None = None,
    start: ArrayLike = 0.0,
    first_replicate: int = 0,
    low: float = -1,
    high: float = math.inf,
    cases: ArrayLike | None = None,
    frozen: bool = False,
    max_events: float = math.inf,
    progress: Progress | None = None,
    workers: int | None = None,
    method: str = "exact",
) -> Stopped:
    """Run each row of `counts`, or `n` copies of one, from `start` until it stops.

    A run stops at `until`, when the infected of all species are down to `low`, when its cases are
    up to `high`, or some time after `max_events`. The cases are the infected people, or else the
    infected in the strata that the mask `cases` marks.

    With `frozen`, the uninfected never change, and infections are counted but infect nobody;
    shedding goes on. Individual traits are drawn afresh at the start, and left out if `frozen`.
    """
    if frozen and scenario.traits:
        scenario = scenario.without("individuals")
    require_method(method, scenario)
    if frozen or np.any(start):
        what = "runs among frozen susceptibles" if frozen else "runs that are resumed from counts"
        scenario.require_timed(what, "Simulate whole runs, or leave it out.", sizes="infections")
    rows: Any = counts
    if not isinstance(counts, Census):
        rows = np.atleast_2d(counts)
        rows = np.broadcast_to(rows, (len(rows) if n is None else n, scenario.strata.size))
    starts, workers = np.broadcast_to(start, len(rows)), worker_count(workers)
    # A run in which nothing can happen has its next event at infinity, which must be too late.
    end = min(float(until), np.finfo(float).max)
    views = np.zeros((0, scenario.strata.size), dtype=np.int64)
    counted = None if cases is None else scenario.strata.infected & np.asarray(cases, dtype=bool)
    ensemble = Ensemble(
        scenario, seed, end, np.zeros(0), views, method, frozen=frozen, cases=counted
    )
    size = ensemble.batch_size(len(rows), workers)

    def prepare(first: int) -> Batch:
        part = rows[first : first + size]
        batch = ensemble.batch(part, np.zeros((len(part), 0, 0), dtype=np.int64))
        batch.ledgers["time"] = starts[first : first + size]
        batch.ledgers["low"], batch.ledgers["high"] = low, high
        batch.ledgers["most_events"] = max_events
        return batch

    tallies = Tallies(scenario)
    censuses: list[Census] = []
    final = np.empty((0, 0) if method == "averaged" else rows.shape, dtype=np.int64)
    totals = np.empty((len(rows), tallies.size), dtype=np.int64)
    ledgers, done = np.empty(len(rows), book.LEDGER), 0
    batches = map(prepare, range(0, len(rows), size))
    for batch, _ in ensemble.run(batches, first_replicate, len(rows), workers, progress):
        part = slice(done, done := done + len(batch.ledgers))
        totals[part], ledgers[part] = batch.tallies, batch.ledgers
        if isinstance(batch.counts, Census):
            censuses.append(batch.counts)
        else:
            final[part] = batch.counts
    time = np.where(ledgers["status"] == book.STOPPED, ledgers["time"], until)
    return Stopped(
        Census.join(censuses) if censuses else final,
        time,
        ledgers["events"],
        tallies.infections(totals),
        tallies.incidence(totals),
        tallies.vector_infections(totals),
    )
