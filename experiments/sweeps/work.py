"""The work in one chunk, done wherever the chunk is sent."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

import abm
from abm.engine.advice import method_notes
from experiments.pools.threads import checkpoint
from experiments.sweeps.design import counts_people
from experiments.sweeps.store import Chunk, encode
from experiments.sweeps.theory import theory_at
from odecheck.epidemic.major import still_infected
from odecheck.reproduction.disease_free import from_dfe

SCALE = "scale"


@dataclass(frozen=True, eq=False)
class Study:
    """What every chunk of a sweep shares."""

    scenario: abm.Scenario
    until: float
    method: str
    from_dfe: bool


@dataclass(frozen=True)
class Task:
    """A chunk, with its point's values and seed."""

    chunk: Chunk
    values: tuple[tuple[str, float], ...]
    seed: int


def is_scale(scenario: abm.Scenario, name: str) -> bool:
    """Whether `name` means the population scale. A user's parameter of that name wins."""
    return name == SCALE and SCALE not in scenario.parameters.names.parameters


def with_point(scenario: abm.Scenario, values: Mapping[str, float]) -> abm.Scenario:
    """Return `scenario` with one point's values."""
    changes = {
        name: int(value) if counts_people(name) and not value % 1 else value
        for name, value in values.items()
        if not is_scale(scenario, name)
    }
    changed = scenario.with_values(changes) if changes else scenario
    return changed if len(changes) == len(values) else changed.scaled(values[SCALE])


@lru_cache(maxsize=4)
def scenario_at(study: Study, values: tuple[tuple[str, float], ...]) -> abm.Scenario:
    """Return the scenario that is run at a point."""
    scenario = with_point(study.scenario, dict(values))
    return from_dfe(scenario) if study.from_dfe else scenario


def compute(study: Study, task: Task) -> bytes:
    """Return a chunk as a Parquet file, so that whoever stores it has little left to do."""
    scenario = scenario_at(study, task.values)
    point, span = task.chunk.point, task.chunk.replicates
    if not span:
        theory = {"point": point, **theory_at(scenario, study.until)}
        theory["note"] = " ".join(
            [theory["note"], *method_notes(scenario, study.method, study.until)]
        ).strip()
        return encode({name: [value] for name, value in theory.items()})
    runs = abm.simulate(
        scenario,
        len(span),
        task.seed,
        times=[study.until],
        workers=1,
        method=study.method,
        stop_at_extinction=not len(scenario.switches),  # a trigger may act after the last case
        first_replicate=span.start,
        progress=checkpoint,
    )
    return encode(
        {
            "point": np.full(len(span), point, dtype=np.int64),
            "replicate": np.array(span, dtype=np.int64),
            "seed": np.full(len(span), task.seed, dtype=np.int64),
            "extinction_time": runs.extinction_time,
            "elimination_time": runs.elimination_time,
            "final_size": runs.final_size,
            "peak": runs.peak,
            "n_events": runs.n_events,
            "ongoing": still_infected(runs),
            **_responses(runs),
        }
    )


def _responses(runs: abm.Runs) -> dict[str, np.ndarray]:
    """Return when each trigger first acted, and the people that it moved. They count from 1."""
    found = {}
    for number in runs.scenario.switches.triggers:
        found[f"acted.{number + 1}"] = runs.acted[:, number]
        if runs.scenario.interventions[number].moves:
            found[f"moved.{number + 1}"] = runs.moved[:, number]
    return found
