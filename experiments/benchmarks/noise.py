"""What noise costs: each model's speed with noise in its infections, beside that without."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import abm
from experiments.benchmarks import averaging, cliffs, triggers, workloads
from experiments.benchmarks.timing import REPEATS, timed


class Model(NamedTuple):
    """A scenario with noise, and how to run it."""

    scenario: abm.Scenario
    runs: int
    method: str = "exact"


def _daily(scenario: abm.Scenario, runs: int, method: str = "exact") -> Model:
    """Add noise so mild that the runs keep the same mixture of events."""
    data = triggers.with_contact(scenario).to_dict()
    del data["parameters"]["contact"]
    data["noise"] = {"contact": {"sd": 0.2, "every": 1}}
    return Model(abm.Scenario.from_dict(data), runs, method)


def _workload(name: str) -> Model:
    workload = workloads.WORKLOADS[name]()
    return _daily(workload.scenario, workload.runs)


MODELS: Mapping[str, Callable[[], Model]] = {
    "London": lambda: Model(abm.load("measles-london"), 32),
    "London, by leaps": lambda: Model(abm.load("measles-london"), 8, "leap"),
    "town of 10,000": lambda: Model(
        abm.load("measles-london").with_values({"population": 10_000}), 512
    ),
    "SEIR": lambda: _daily(cliffs.one_city(cliffs.FORCES["plain"]), cliffs.RUNS),
    "ring": partial(_workload, "ring"),
    "state, averaged": lambda: _daily(averaging.commuting_state(), 200, "averaged"),
}


def cost(model: Model, repeats: int = REPEATS) -> dict[str, float]:
    """Time a model with and without its noise, in turn."""
    noisy = model.scenario
    options: dict[str, Any] = {"times": [noisy.duration], "workers": 1, "method": model.method}
    works = [
        partial(abm.summarise, scenario, model.runs, 1, **options)
        for scenario in (noisy, noisy.without("noise"))
    ]
    events = [int(work().n_events.sum()) for work in works]
    pairs = [[timed(work, 1)[0].seconds for work in works] for _ in range(repeats)]
    seconds, plain = sorted(pairs, key=lambda pair: pair[0] / pair[1])[repeats // 2]
    intervals = sum(noisy.duration / own.every for own in noisy.noisy.values())
    return {
        "events a draw": events[0] / (model.runs * intervals * len(noisy.cities)),
        "ms a run": 1e3 * seconds / model.runs,
        "ms without": 1e3 * plain / model.runs,
        "share of events/s": events[0] / seconds / (events[1] / plain),
    }


def costs() -> Iterator[dict[str, Any]]:
    """Yield a row for each model."""
    return ({"model": name, **cost(model())} for name, model in MODELS.items())
