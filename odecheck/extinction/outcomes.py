"""The outcomes of many runs, gathered a chunk at a time so that no trajectory is kept."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import abm
from abm import limits
from abm.scenario.scenario import Scenario

Simulate = Callable[..., Any]

_CHUNK_CELLS = 20_000_000
_OUTCOMES = ("extinction_time", "elimination_time", "fadeouts", "reintroductions", "peak")


def chunk_size(scenario: Scenario) -> int:
    """Return how many runs' final counts fit comfortably in memory."""
    return int(np.clip(_CHUNK_CELLS // scenario.strata.size, 1, 500_000))


def gather(
    scenario: Scenario,
    span: range,
    seed: int,
    until: float,
    workers: int | None,
    simulate: Simulate | None,
) -> pd.DataFrame:
    """Run the replicates in `span`, each until its infection ends, and return a row for each."""
    runs = (simulate or abm.simulate)(
        scenario,
        replicates=len(span),
        seed=seed,
        times=[until],
        workers=workers,
        stop_at_extinction=True,
        first_replicate=span.start,
    )
    table = {name: np.asarray(getattr(runs, name)) for name in _OUTCOMES}
    table["infections"] = np.asarray(runs.infections)[:, -1].sum(axis=-1)
    return pd.DataFrame({"replicate": span, **table, "approximate": runs.approximate})


def method_notes(table: pd.DataFrame) -> tuple[str, ...]:
    """Label outcomes that did not come from the exact engine."""
    return ("The runs are approximate (tau-leaping).",) if table["approximate"].any() else ()


def total_cases(scenario: Scenario, counts: np.ndarray) -> np.ndarray:
    """Sum counts [..., stratum] over the infected strata."""
    return counts[..., scenario.strata.infected].sum(axis=-1)


def groups_at_once(scenario: Scenario, particles: int) -> int:
    """Return how many groups of `particles` to advance together, refusing a group too large."""
    cells = particles * scenario.strata.size
    limits.require(cells, 10 * _CHUNK_CELLS, "counts in a group", "Use fewer particles.")
    return int(np.clip(_CHUNK_CELLS // cells, 1, 20))
