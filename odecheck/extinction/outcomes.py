"""The outcomes of many runs, gathered a chunk at a time so that no trajectory is kept."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import abm
from abm import limits
from abm.errors import ScenarioError
from abm.scenario.scenario import Scenario

Simulate = Callable[..., Any]

MOST_EVENTS = 2e10
_FEWEST_EVENTS = 1e6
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


def total_infected(scenario: Scenario, counts: np.ndarray) -> np.ndarray:
    """Sum counts [..., stratum] over the infected of every species, which extinction needs gone."""
    return counts[..., scenario.strata.infected].sum(axis=-1)


def events_each(runs: int) -> float:
    """Return the events that each may take, of `runs` that advance together."""
    return max(MOST_EVENTS / runs, _FEWEST_EVENTS)


def require_finished(scenario: Scenario, events: np.ndarray, most: float) -> None:
    """Refuse to go on if a particle used up its `most` events."""
    if events.max() >= most:
        raise ScenarioError(
            f"{scenario.source}: a particle took over {most:,.0f} events. Check for a count that "
            "grows without limit, or use fewer particles, fewer people or an earlier end."
        )


def groups_at_once(scenario: Scenario, particles: int) -> int:
    """Return how many groups of `particles` to advance together, refusing a group too large."""
    cells = particles * scenario.strata.size
    limits.require(cells, 10 * _CHUNK_CELLS, "counts in a group", "Use fewer particles.")
    return int(np.clip(_CHUNK_CELLS // cells, 1, 20))
