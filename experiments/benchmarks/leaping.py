"""The speed of tau-leaping, and its error against the exact engine."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import abm
from abm.estimates import Estimate, mean, wilson
from experiments.benchmarks.timing import timed

MAJOR = 1000  # infections; fewer is an early extinction


def speed(scenario: abm.Scenario) -> Iterator[dict[str, Any]]:
    """Yield the time of each of a few leapt runs, which depends on whether it takes off."""
    abm.simulate(scenario, 1, 1, [1e-9], method="leap")
    for replicate in range(3):
        run = partial(abm.simulate, scenario, 1, 1, workers=1, first_replicate=replicate)
        timing, runs = timed(partial(run, method="leap"), 1)
        outcome = {"events": runs.n_events[0], "infections": runs.final_size[0]}
        yield {"replicate": replicate, "seconds": timing.seconds, **outcome}


def _commuting_outbreak() -> abm.Scenario:
    transitions = ["S -> E : 0.5 * I / N", "E -> I : 0.2", "I -> R : 0.25"]
    cities = {"A": {"population": 60_000, "initial": {"I": 1}}, "B": {"population": 20_000}}
    return abm.Scenario.from_dict(
        {
            "duration": 500,
            "disease": {"states": list("SEIR"), "infected": ["E", "I"], "transitions": transitions},
            "cities": cities,
            "routes": [{"from": a, "to": b, "rate": 0.1, "return": 3} for a, b in ("AB", "BA")],
        }
    )


def _measures(runs: abm.Runs) -> dict[str, Estimate]:
    major = runs.final_size >= MAJOR
    infections = runs.infections[major].sum(axis=2)
    halfway = [np.interp(path[-1] / 2, path, runs.times) for path in infections]
    return {
        "chance of early extinction": wilson(int((~major).sum()), len(major)),
        "final size": mean(runs.final_size[major]),
        "peak cases": mean(runs.peak[major]),
        "time to half the infections": mean(halfway),
        "time to extinction": mean(runs.extinction_time[major]),
    }


def error(replicates: int = 1000) -> Iterator[dict[str, Any]]:
    """Yield what each method makes of an SEIR outbreak from one case in two commuting towns."""
    scenario = _commuting_outbreak()
    exact, leapt = (
        _measures(abm.simulate(scenario, replicates, seed, method=method, stop_at_extinction=True))
        for seed, method in enumerate(("exact", "leap"))
    )
    for name, truth in exact.items():
        gap = 100 * (leapt[name].value / truth.value - 1)
        half = 50 * math.hypot(*(one.high - one.low for one in (truth, leapt[name]))) / truth.value
        difference = Estimate(gap, gap - half, gap + half)
        yield {"measure": name, "exact": truth, "by leaps": leapt[name], "error (%)": difference}
