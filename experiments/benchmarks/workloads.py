"""The benchmark models, each as a scenario and, written separately, as reactions for the peers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import abm


class Reaction(NamedTuple):
    """Mass action, times sum(cases) / sum(people) if those are given."""

    rate: float
    reactants: tuple[str, ...]
    products: tuple[str, ...]
    cases: tuple[str, ...] = ()
    people: tuple[str, ...] = ()


@dataclass(frozen=True)
class Workload:
    """A model and how to run it. Simulators are compared on the final total in `watched`.

    A species is named by its state's letter, then its place. Peers stop at `peer_until`.
    """

    scenario: abm.Scenario
    initial: dict[str, int]
    reactions: list[Reaction]
    outputs: int
    runs: int
    watched: str
    peer_until: float


def sir(people: int, cases: int, until: float, outputs: int, runs: int) -> Workload:
    """An SIR outbreak with R0 = 2."""
    transitions = ["S -> I : 0.5 * I / N", "I -> R : 0.25"]
    scenario = abm.Scenario.from_dict(
        {
            "duration": until,
            "disease": {"states": list("SIR"), "infected": ["I"], "transitions": transitions},
            "cities": {"Town": {"population": people, "initial": {"I": cases}}},
        }
    )
    reactions = [
        Reaction(0.5 / people, ("S0", "I0"), ("I0", "I0")),
        Reaction(0.25, ("I0",), ("R0",)),
    ]
    initial = {"S0": people - cases, "I0": cases, "R0": 0}
    return Workload(scenario, initial, reactions, outputs, runs, "R", until)


def two_cities() -> Workload:
    """The shipped `two-cities`. A place is a home and then a location."""
    initial = {f"{state}{home}{city}": 0 for state in "SIV" for home in "ab" for city in "ab"}
    initial |= {"Saa": 1400, "Iaa": 100, "Sbb": 1500}
    reactions = []
    for home, away, vaccination in (("a", "b", 0.01), ("b", "a", 0.1)):
        for city, beta in (("a", 0.059), ("b", 0.048)):
            s, i, v = (f"{state}{home}{city}" for state in "SIV")
            here = tuple(name for name in initial if name[2] == city)
            cases = tuple(name for name in here if name[0] == "I")
            reactions += [
                Reaction(beta, (s,), (i,), cases, here),
                Reaction(beta / 2, (v,), (i,), cases, here),
                Reaction(1 / 25, (i,), (s,)),
                Reaction(vaccination, (s,), (v,)),
                Reaction(0.01, (v,), (s,)),
            ]
            rate, there = (0.1, away) if city == home else (0.05, home)
            for name in (s, i, v):
                reactions.append(Reaction(rate, (name,), (name[:2] + there,)))
                if name != (newborn := f"S{home}{home}"):
                    reactions.append(Reaction(1 / (75 * 365), (name,), (newborn,)))
    return Workload(abm.load("two-cities"), initial, reactions, 101, 64, "V", 1000)


def ring(cities: int = 1000, people: int = 1000) -> Workload:
    """SEIR on a ring, with everyone migrating to both neighbours."""
    transitions = [f"S -> E : {0.5 / people} * I", "E -> I : 0.2", "I -> R : 0.25"]
    edges = [(city, (city + side) % cities) for city in range(cities) for side in (-1, 1)]
    cases = people // 100
    scenario = abm.Scenario.from_dict(
        {
            "duration": 100,
            "disease": {"states": list("SEIR"), "infected": ["E", "I"], "transitions": transitions},
            "cities": {c: {"population": people, "initial": {"I": cases}} for c in range(cities)},
            "routes": [{"from": str(a), "to": str(b), "rate": 0.01} for a, b in edges],
        }
    )
    initial: dict[str, int] = {}
    reactions = []
    for city in range(cities):
        s, e, i, r = (f"{state}{city}" for state in "SEIR")
        initial |= {s: people - cases, e: 0, i: cases, r: 0}
        reactions += [Reaction(0.5 / people, (s, i), (e, i)), Reaction(0.2, (e,), (i,))]
        reactions.append(Reaction(0.25, (i,), (r,)))
    reactions += [Reaction(0.01, (f"{x}{a}",), (f"{x}{b}",)) for a, b in edges for x in "SEIR"]
    return Workload(scenario, initial, reactions, 2, 1, "R", 10)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "sir": lambda: sir(100_000, 100, 250, 251, 256),
    "outbreaks": lambda: sir(1000, 1, 200, 2, 50_000),
    "two-cities": two_cities,
    "ring": ring,
}
