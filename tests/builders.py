"""Small scenarios for tests."""

import abm


def build(states, infected, transitions, cities, **keys):
    """Build a scenario. `states` and `infected` may be strings of one-letter names."""
    disease = {"states": list(states), "infected": list(infected), "transitions": transitions}
    disease |= {"stages": keys.pop("stages")} if "stages" in keys else {}
    return abm.Scenario.from_dict({"duration": 10, "disease": disease, "cities": cities, **keys})


def town(population, **initial):
    return {"Town": {"population": population, "initial": initial}}


def sis(population, beta, cases, **keys):
    transitions = ["S -> I : beta * I / N", "I -> S : 1"]
    return build(
        "SI", "I", transitions, town(population, I=cases), parameters={"beta": beta}, **keys
    )
