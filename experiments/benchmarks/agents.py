"""Tracked people, against a plain Mesa model and against laser-generic."""

import contextlib
import io
import tracemalloc
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import abm
from abm.agents.compatibility import mesa
from experiments.benchmarks.speed import installed, speed_row, time_workload
from experiments.benchmarks.timing import Timing, timed
from experiments.benchmarks.workloads import Workload, two_cities

MILLION, CASES, DAYS = 1_000_000, 1000, 100
BETA, LATENT, INFECTIOUS = 1.0, 5.0, 4.0


def plain_mesa(workload: Workload, until: float) -> int:
    """Run Gillespie's direct method on Mesa agents kept in lists by species; count the events."""
    model, lists = mesa.Model(rng=1), defaultdict(list)
    for species, count in workload.initial.items():
        lists[species] = [mesa.Agent(model) for _ in range(count)]

    def rate(reaction: Any) -> float:
        value = reaction.rate * len(lists[reaction.reactants[0]])
        if value and reaction.cases:
            value *= sum(len(lists[name]) for name in reaction.cases)
            value /= sum(len(lists[name]) for name in reaction.people)
        return value

    time, events = 0.0, 0
    while True:
        rates = [rate(reaction) for reaction in workload.reactions]
        if (time := time + model.random.expovariate(sum(rates))) > until:
            return events
        (reaction,) = model.random.choices(workload.reactions, rates)
        people = lists[reaction.reactants[0]]
        position = model.random.randrange(len(people))
        people[position], people[-1] = people[-1], people[position]
        person = people.pop()
        person.species = reaction.products[0]
        lists[person.species].append(person)
        events += 1


def tracking() -> Iterator[dict[str, Any]]:
    """Yield the speed of tracking the people of two-cities, ours and plain Mesa's."""
    workload = replace(two_cities(), runs=8)
    ours = speed_row("fadeout, agents=True", *time_workload(workload, agents=True))
    theirs = speed_row("plain Mesa", *timed(lambda: plain_mesa(workload, 200), 3))
    yield ours
    yield theirs | {"fadeout's lead": ours["M events/s"] / theirs["M events/s"]}


def _seir() -> abm.Scenario:
    transitions = [
        f"S -> E : {BETA} * I / N",
        f"E -> I : 1 / {LATENT}",
        f"I -> R : 1 / {INFECTIOUS}",
    ]
    return abm.Scenario.from_dict(
        {
            "duration": DAYS,
            "disease": {"states": list("SEIR"), "infected": ["E", "I"], "transitions": transitions},
            "cities": {"Town": {"population": MILLION, "initial": {"I": CASES}}},
        }
    )


def _laser() -> Callable[[], int]:
    """Return a function that runs the same epidemic in daily steps, and counts who is spared."""
    from laser.core import PropertySet, distributions
    from laser.core.utils import grid
    from laser.generic import SEIR, Model

    latent, infectious = map(distributions.exponential, (LATENT, INFECTIOUS))

    def run() -> int:
        town = grid(1, 1, population_fn=lambda row, column: MILLION)
        town["S"], town["E"], town["I"], town["R"] = MILLION - CASES, 0, CASES, 0
        model = Model(town, PropertySet({"nticks": DAYS, "beta": BETA, "seed": 1}))
        model.components = [
            SEIR.Susceptible(model),
            SEIR.Recovered(model),
            SEIR.Infectious(model, infectious),
            SEIR.Exposed(model, latent, infectious),
            SEIR.Transmission(model, latent),
        ]
        with contextlib.redirect_stderr(io.StringIO()):
            model.run()
        return int(model.nodes.S[-1, 0])

    return run


def million() -> Iterator[dict[str, Any]]:
    """Yield the time for an SEIR epidemic among a million tracked people, set-up included."""
    scenario = _seir()

    def ours() -> int:
        model = abm.EpidemicModel(scenario, rng=1)
        model.run_until(DAYS)
        return int(model.counts[0, 0])

    def row(simulator: str, timing: Timing, spared: int) -> dict[str, Any]:
        return {"simulator": simulator, **timing._asdict(), "never infected": spared}

    ours()
    tracemalloc.start()
    ours()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield row("fadeout, exact", *timed(ours)) | {"peak bytes a person": peak / MILLION}
    if version := installed("laser-generic"):
        (run := _laser())()
        yield row(f"laser-generic {version}, daily steps", *timed(run))
