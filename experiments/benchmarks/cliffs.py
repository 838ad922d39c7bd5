"""Models that are a little less plain than the workloads, each beside its baseline."""

import itertools
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import abm
from experiments.benchmarks.speed import speed_row
from experiments.benchmarks.timing import timed

RUNS = 64
FORCES = {
    "plain": "0.5 * I / N",
    "cosine": "0.5 * (1 + 0.2 * cos(2 * pi * t / 365)) * I / N",
    "school terms": "0.5 * (0.8 + 0.3 * step(84 - mod(t, 122))) * I / N",
    "weekly series, in steps": "0.5 * steps * I / N",
    "weekly series, linear": "0.5 * lines * I / N",
    "I^0.97": "0.65 * I^0.97 / N",
}
CITIES = (2, 3, 6, 10)


def _seir(force: str, **keys: Any) -> abm.Scenario:
    transitions = [f"S -> E : {force}", "E -> I : 0.2", "I -> R : 0.25"]
    disease = {"states": list("SEIR"), "infected": ["E", "I"], "transitions": transitions}
    return abm.Scenario.from_dict({"duration": 200, "disease": disease, **keys})


def one_city(force: str, people: int = 100_000) -> abm.Scenario:
    """Return SEIR in one city, where one person in a thousand is a case."""
    days = range(0, 365, 7)
    weekly = {"times": [*days], "values": [1 + 0.2 * math.cos(2 * math.pi * d / 365) for d in days]}
    series = {"steps": weekly, "lines": weekly | {"interpolation": "linear"}}
    return _seir(
        force,
        cities={"Town": {"population": people, "initial": {"I": people // 1000}}},
        series={name: table for name, table in series.items() if name in force},
    )


def commuting(cities: int, people: int = 5000) -> abm.Scenario:
    """Return SEIR with round trips between all pairs of cities."""
    names = [f"C{number}" for number in range(cities)]
    trip = {"rate": 0.01 / (cities - 1), "return": 0.5}
    return _seir(
        FORCES["plain"],
        cities={name: {"population": people, "initial": {"I": 5}} for name in names},
        routes=[{"from": a, "to": b, **trip} for a, b in itertools.permutations(names, 2)],
    )


def _beside_the_first(models: Mapping[str, abm.Scenario], runs: int) -> Iterator[dict[str, Any]]:
    baseline = None
    for name, scenario in models.items():
        run = partial(abm.simulate, scenario, runs, 1, workers=1)
        run(times=[1])
        timing, result = timed(partial(run, times=[scenario.duration]))
        row = speed_row(name, timing, int(result.n_events.sum()))
        baseline = baseline or row["M events/s"]
        yield {"model": row.pop("simulator"), **row, "of the first": row["M events/s"] / baseline}


def seasons(people: int = 100_000, runs: int = RUNS) -> Iterator[dict[str, Any]]:
    """Yield the speed of one-city SEIR with each force of infection, the plain one first."""
    return _beside_the_first({name: one_city(f, people) for name, f in FORCES.items()}, runs)


def cities(people: int = 5000, runs: int = RUNS) -> Iterator[dict[str, Any]]:
    """Yield the speed of SEIR in more and more commuting cities."""
    return _beside_the_first({f"{n} cities": commuting(n, people) for n in CITIES}, runs)
