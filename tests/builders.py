"""Small scenarios for tests."""

from pathlib import Path

import abm


def case(name):
    """Load one of the models in `tests/cases`, each of which stands for a kind."""
    return abm.load(Path(__file__).with_name("cases") / f"{name}.toml")


def build(states, infected, transitions, cities, **keys):
    """Build a scenario. `states` and `infected` may be strings of one-letter names."""
    disease = {"states": list(states), "infected": list(infected), "transitions": transitions}
    disease |= {k: keys.pop(k) for k in ("stages", "dead", "vectors", "reservoirs") if k in keys}
    return abm.Scenario.from_dict({"duration": 10, "disease": disease, "cities": cities, **keys})


def town(population, **initial):
    return {"Town": {"population": population, "initial": initial}}


def sis(population, beta, cases, **keys):
    transitions = ["S -> I : beta * I / N", "I -> S : 1"]
    return build(
        "SI", "I", transitions, town(population, I=cases), parameters={"beta": beta}, **keys
    )
