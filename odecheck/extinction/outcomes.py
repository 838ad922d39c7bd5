"""The outcomes of many runs, gathered a chunk at a time so that no trajectory is kept."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from abm import limits
from abm.engine.advice import method_notes, warn_of
from abm.engine.periods import total
from abm.errors import ScenarioError
from abm.methods import labelled_method, require_method
from abm.progress import Progress
from abm.results.result import Result
from abm.scenario.scenario import Scenario

Simulate = Callable[..., Any]

_CHUNK_CELLS = 20_000_000
_OUTCOMES = ("extinction_time", "elimination_time", "fadeouts", "reintroductions", "peak")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Simulated(Result):
    """A result of runs by some `method`."""

    method: str = "exact"

    @property
    def approximate(self) -> bool:
        """Whether the runs were not exact."""
        return self.method != "exact"

    def _settings(self) -> dict[str, Any]:
        return {"method": self.method, "approximate": self.approximate}


def chunk_size(scenario: Scenario) -> int:
    """Return how many runs' final counts fit comfortably in memory."""
    return int(np.clip(_CHUNK_CELLS // scenario.strata.size, 1, 500_000))


def gather(
    scenario: Scenario,
    span: range,
    seed: int,
    until: float,
    workers: int | None,
    simulate: Simulate,
    budget: float,
    progress: Progress,
) -> tuple[pd.DataFrame, int]:
    """Run each replicate in `span` until its infection ends; return a row each, and the events.

    The table's `attrs` have the method that the runs were made by.
    """
    # A user's stand-in need not know these two.
    taken = inspect.signature(simulate).parameters
    anything = any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values())
    extras = {"budget": budget, "progress": progress}
    runs = simulate(
        scenario,
        replicates=len(span),
        seed=seed,
        times=[until],
        workers=workers,
        stop_at_extinction=True,
        first_replicate=span.start,
        **{name: value for name, value in extras.items() if anything or name in taken},
    )
    table = {name: np.asarray(getattr(runs, name)) for name in _OUTCOMES}
    table["infections"] = np.asarray(runs.infections)[:, -1].sum(axis=-1)
    events = 0 if runs.method == "leap" else int(runs.n_events.sum())
    rows = pd.DataFrame({"replicate": span, **table, "approximate": runs.approximate})
    rows.attrs["method"] = runs.method
    return rows, events


def label(scenario: Scenario, method: str, until: float) -> tuple[str, ...]:
    """Return the notes on runs that are not exact."""
    if method == "exact":
        return ()
    return f"The runs are {labelled_method(method)}.", *method_notes(scenario, method, until)


def event_by_event(scenario: Scenario, method: str, until: float) -> tuple[str, ...]:
    """Refuse a method that cannot stop at, or list, single events; else warn of and label it."""
    require_method(method, scenario)
    if method == "leap":
        raise ScenarioError(
            "this follows single events, which leaping passes over. Use the method 'exact' or "
            "'averaged'."
        )
    notes = label(scenario, method, until)
    warn_of(scenario, notes, stacklevel=4)
    return notes


def total_infected(scenario: Scenario, counts: np.ndarray) -> np.ndarray:
    """Sum counts [..., stratum] over the infected of every species, which extinction needs gone."""
    return total(counts, scenario.strata.infected)


def require_finished(scenario: Scenario, events: np.ndarray, most: float) -> None:
    """Refuse to go on if a particle used up its `most` events."""
    if events.max() >= most:
        raise ScenarioError(
            f"{scenario.source}: a particle took over {most:,.0f} events. Check for a count that "
            "grows without limit, or use fewer particles, fewer people or an earlier end, or "
            "allow more with --budget (budget= in Python)."
        )


def groups_at_once(scenario: Scenario, particles: int) -> int:
    """Return how many groups of `particles` to advance together, refusing a group too large."""
    cells = particles * scenario.strata.size
    limits.require(cells, 10 * _CHUNK_CELLS, "counts in a group", "Use fewer particles.")
    return int(np.clip(_CHUNK_CELLS // cells, 1, 20))
