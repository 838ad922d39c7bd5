"""The speed of the averaged method, and where its error against the exact method shows."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import abm
import odecheck
from abm.engine import periods
from abm.engine.advice import slowness
from abm.engine.particles import advance
from abm.estimates import Estimate, mean, wilson
from abm.results.columns import Columns
from experiments.benchmarks.timing import timed
from odecheck.extinction.precision import half_width

_MOST_EVENTS, _MOST_BYTES = 5e7, 1e9  # of the averaged runs
_EXACT_EVENTS = 5e6


def commuting_state(counties: int = 62, routes: int = 1900, people: float = 2e7) -> abm.Scenario:
    """Return one case of measles in an invented state, 96% immune, whose people commute."""
    rng = np.random.default_rng(1)
    sizes = rng.lognormal(0, 1.3, counties)
    sizes = np.round(people * sizes / sizes.sum())
    places = rng.random(counties) + 1j * rng.random(counties)
    pull = np.sqrt(sizes) / (0.05 + abs(places - places[:, None])) ** 3 * (1 - np.eye(counties))
    pull[pull < np.sort(pull, axis=None)[-routes]] = 0
    rates = 0.25 * pull / pull.sum(axis=1, keepdims=True)
    cities: dict[str, Any] = {
        f"County {number + 1}": {"population": int(size), "initial": {"R": "0.96 * population"}}
        for number, size in enumerate(sizes)
    }
    names = list(cities)
    cities[names[np.argsort(sizes)[3 * counties // 4]]]["initial"]["I"] = 1
    transitions = ["S -> E : 3 * I / N", "E -> I : 1 / 8", "I -> R : 1 / 5"]
    return abm.Scenario.from_dict(
        {
            "duration": 365,
            "disease": {"states": list("SEIR"), "infected": ["E", "I"], "transitions": transitions},
            "cities": cities,
            "routes": [
                {"from": names[a], "to": names[b], "rate": rates[a, b], "return": 3}
                for a, b in np.argwhere(rates)
            ],
        }
    )


def _exact_pace(scenario: abm.Scenario) -> tuple[float, float]:
    """Return the seconds that the exact method takes for a unit of time, and the time measured."""
    run = partial(advance, scenario, scenario.initial, until=scenario.duration, seed=1, workers=1)
    run(max_events=1)
    timing, stopped = timed(partial(run, max_events=_EXACT_EVENTS), 3)
    return timing.seconds / stopped.time[0], stopped.time[0]


def speed(scenario: abm.Scenario | None = None, most: int = 100_000) -> Iterator[dict[str, Any]]:
    """Yield the time of a run from the DFE, through each call, with the model laid out afresh.

    The exact method is timed over the start of one run, and scaled to the time that runs last.
    """
    start = odecheck.from_dfe(scenario or commuting_state())
    options: dict[str, Any] = {"seed": 1, "workers": 1, "method": "averaged"}
    pilot = abm.simulate(start, 4, times=[start.duration], **options)
    room = _MOST_BYTES / (8 * Columns(start).width)
    runs = int(np.clip(min(_MOST_EVENTS / (pilot.n_events.mean() + 1), room), 2, most))
    pace, measured = _exact_pace(start)
    calls: dict[str, tuple[Callable[..., Any], bool]] = {
        "simulate, to extinction": (
            partial(abm.simulate, times=[start.duration], stop_at_extinction=True),
            True,
        ),
        "summarise, 101 times": (abm.summarise, False),
    }
    for name, (call, stops) in calls.items():
        copy = start.without()  # which has no kernel yet
        timing, found = timed(partial(call, copy, runs, **options), 1)
        lasted = np.minimum(found.elimination_time if stops else math.inf, start.duration).mean()
        yield {
            "call": name,
            "runs": runs,
            "µs a run": 1e6 * timing.seconds / runs,
            f"exact s a run, scaled from t = {measured:.2g}": pace * lasted,
            "times the exact method": pace * lasted * runs / timing.seconds,
            "no secondary case": wilson(int((found.final_size == 0).sum()), runs),
            "infections": mean(found.final_size),
        }


def _towns(r0: float, away: float, people: int, latent: bool, stay: float) -> abm.Scenario:
    """Return two towns, with one case that is infectious for a unit of time."""
    caught = "E" if latent else "I"
    transitions = [f"S -> {caught} : {r0} * I / N", "I -> R : 1"] + ["E -> I : 1"] * latent
    states, trip = (
        "SEIR" if latent else "SIR",
        {"rate": away / (1 - away) / stay, "return": 1 / stay},
    )
    disease = {"states": list(states), "infected": list(states[1:-1]), "transitions": transitions}
    return abm.Scenario.from_dict(
        {
            "duration": 500,
            "disease": disease,
            "cities": {
                "A": {"population": people, "initial": {"I": 1}},
                "B": {"population": people},
            },
            "routes": [{"from": a, "to": b, **trip} for a, b in ("AB", "BA")],
        }
    )


def _compared(scenario: abm.Scenario, replicates: int) -> dict[str, Any]:
    """Return the error in each mean, and the least p-value of Kolmogorov and Smirnov's tests."""
    with warnings.catch_warnings(action="ignore", category=abm.AveragingWarning):
        ours, exact = (
            abm.simulate(scenario, replicates, seed, [500], method=method, stop_at_extinction=True)
            for seed, method in enumerate(("averaged", "exact"))
        )
    row, chances = {}, []
    for name in ("final_size", "extinction_time"):
        samples = getattr(ours, name), getattr(exact, name)
        found, truth = map(mean, samples)
        gap = 100 * (found.value / truth.value - 1)
        half = 100 * math.hypot(half_width(found), half_width(truth)) / truth.value
        row[f"{name.replace('_', ' ')} (%)"] = Estimate(gap, gap - half, gap + half)
        chances.append(stats.ks_2samp(*samples, method="asymp").pvalue)
    return row | {"least p": min(chances), "warned": bool(ours.notes)}


def error(replicates: int = 100_000) -> Iterator[dict[str, Any]]:
    """Yield the error of averaging in two towns, as their trips lengthen and as they shrink."""
    models = [(1.5, 0.1, 100, False), (3, 0.005, 100, False), (10, 0.005, 100, True)]
    trials = [(model, ratio) for model in models for ratio in (0.1, 0.45, 2)]
    trials += [((3, 0.2, people, False), 0.1) for people in (25, 10, 3)]
    for model, ratio in trials:
        unit = _towns(*model, stay=1.0)
        kernel = periods.kernels_for(unit, "averaged").during(next(unit.periods()))
        stay = ratio / slowness(unit, kernel.channels, kernel.pools).pace
        r0, away, people, latent = model
        row = {"model": "SEIR" if latent else "SIR", "R0": r0, "away": away, "people": people}
        yield row | {"stay x pace": ratio} | _compared(_towns(*model, stay=stay), replicates)
