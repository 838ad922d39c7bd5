"""What a trigger costs: each model's events a second with one, as a share of that without."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import abm
from experiments.benchmarks import averaging, cliffs, workloads
from experiments.benchmarks.timing import REPEATS, timed


class Model(NamedTuple):
    """A scenario and how to run it. Its triggers act at a `level` of cases."""

    scenario: abm.Scenario
    runs: int
    level: int
    method: str = "exact"


def _workload(name: str, level: int) -> Model:
    workload = workloads.WORKLOADS[name]()
    return Model(workload.scenario, workload.runs, level)


MODELS: Mapping[str, Callable[[], Model]] = {
    "sir": partial(_workload, "sir", 1000),
    "outbreaks": partial(_workload, "outbreaks", 20),
    "two-cities": partial(_workload, "two-cities", 120),
    "seasons": lambda: Model(cliffs.one_city(cliffs.FORCES["cosine"]), cliffs.RUNS, 1000),
    "ring": partial(_workload, "ring", 20),
    "state, averaged": lambda: Model(averaging.commuting_state(), 100_000, 3, "averaged"),
}


def _triggers(level: int) -> dict[str, dict[str, Any]]:
    """Return triggers that change little, so that the runs keep the same mixture of events."""
    slow = {"when": f"I >= {level}", "multiply": {"contact": 0.99}}
    move = {"when": f"I >= {level}", "move": "S ->", "fraction": 0.01}
    return {
        "watched": slow | {"when": "I >= 1e9"},
        "watched ratio": slow | {"when": "infections / N > 1e3"},
        "multiplies": slow,
        "moves": move,
        "each city watched": slow | {"when": "I >= 1e9", "each_city": True},
        "each city multiplies": slow | {"each_city": True},
        "each city moves": move | {"each_city": True},
    }


def with_contact(scenario: abm.Scenario, *interventions: dict[str, Any]) -> abm.Scenario:
    """Return a scenario whose infections are multiplied by `contact`."""
    data = scenario.to_dict()
    lines = data["disease"]["transitions"]
    for number in {rule.transition or 0 for rule in scenario.disease.rules if rule.infection}:
        arrow, _, rate = lines[number].partition(":")
        lines[number] = f"{arrow}: contact * ({rate})"
    data["parameters"] = data.get("parameters", {}) | {"contact": 1}
    return abm.Scenario.from_dict(data | {"interventions": list(interventions)})


def shares(model: Model, repeats: int = REPEATS) -> dict[str, float]:
    """Return each trigger's median share of the speed, timed in turn with the plain model."""

    def warmed(*interventions: dict[str, Any]) -> Callable[[], float]:
        scenario = with_contact(model.scenario, *interventions)
        run = partial(abm.summarise, scenario, model.runs, 1, [scenario.duration], 1)
        events = run(method=model.method).n_events.sum()
        return lambda: events / timed(partial(run, method=model.method), 1)[0].seconds

    plain, found = warmed(), {}
    for name, trigger in _triggers(model.level).items():
        speed = warmed(trigger)
        found[name] = sorted(speed() / plain() for _ in range(repeats))[repeats // 2]
    return {"M events/s without": plain() / 1e6, **found}


def costs() -> Iterator[dict[str, Any]]:
    """Yield a row for each model."""
    return ({"model": name, **shares(model())} for name, model in MODELS.items())
