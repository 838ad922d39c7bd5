"""Histories recorded from the first release. A change here needs a new ENGINE_VERSION."""

import pytest

import abm
from tests.builders import build, sis, town

TERM = {"times": [0, 0.6], "values": [3, 1], "period": 1}
RAMP = {"times": [1, 3, 6], "values": [1, 4, 2], "interpolation": "linear"}
AGES = {"groups": ["a", "b"], "shares": [1, 2], "widths": [5], "contacts": [[3, 1], [0.5, 2]]}
CAMPAIGNS = [
    {"at": 1, "until": 2, "every": 3, "multiply": {"beta": 0.2}},
    {"at": 2.5, "move": "S -> I", "count": 3},
    {"at": 4, "move": "I -> S", "fraction": 0.5},
]
TRAITS = {
    name: {"distribution": "gamma", "shape": 2} for name in ("susceptibility", "infectiousness")
}


def forced(rate, people=300, **keys):
    transitions = [f"S -> I : {rate}", "I -> S : 1", "* -> new S : 0.05"]
    return build("SI", "I", transitions, town(people, I=people // 10), **keys)


def mixing():
    cities = {"A": {"population": 200, "initial": {"I": 20}}, "B": {"population": 100}}
    return build(
        "SI",
        "I",
        ["S -> I : mix((2 + cos(t)) * I / N)", "I -> S : 1"],
        cities,
        mixing={"matrix": {"A": {"A": 1, "B": 0.2}, "B": {"A": 0.3, "B": 1}}},
        routes=[{"from": "A", "to": "B", "rate": "t / 20", "return": 2}],
    )


MODELS = {
    "waves": lambda: forced("(2 + sin(3 * t) * cos(t)) * I / N"),
    "powers of time": lambda: forced("(1 + (t - 3) ^ 2 / 9 + 2 ^ -t + sqrt(t)) * I / N"),
    "decay": lambda: forced("(exp(-t) + log(3 + t) + 1 / (1 + t)) * I / N"),
    "weeks": lambda: forced("(1 + 2 * step(0.7 - mod(t, 1)) + max(0, min(t - 2, 1))) * I / N"),
    "series": lambda: forced("(term + ramp) * I / N", series={"term": TERM, "ramp": RAMP}),
    "lanes": lambda: forced("min(sqrt(I), 9) / 9 + max(-I + 50, 0) / 90 + step(I - 99) / 5"),
    "powers of counts": lambda: forced("(I / N) ^ 0.8 + log(1 + I) * exp(-I / 50) + mod(I, 3)"),
    "ages and stages": lambda: forced("contacts(I / N)", ages=AGES, stages={"I": 3}),
    "mixing": mixing,
    "interventions": lambda: sis(300, 3, 30, interventions=CAMPAIGNS),
    "traits": lambda: sis(300, 3, 30, individuals=TRAITS),
    "leap": lambda: forced("(2 + sin(t)) * I / N", 100_000),
}


# The events, the peaks and the final sizes of two runs.
RELEASED = {
    "waves": [2269, 2177, 174, 164, 1165, 1106],
    "powers of time": [3281, 3347, 258, 254, 1722, 1761],
    "decay": [2236, 2494, 171, 191, 1142, 1292],
    "weeks": [2843, 3046, 223, 229, 1466, 1590],
    "series": [3715, 3717, 265, 266, 1928, 1928],
    "lanes": [2730, 2730, 181, 180, 1407, 1399],
    "powers of counts": [3144, 3088, 195, 199, 1621, 1597],
    "ages and stages": [6034, 5858, 208, 206, 1546, 1509],
    "mixing": [3145, 2995, 229, 233, 1392, 1336],
    "interventions": [2086, 1993, 210, 202, 1128, 1069],
    "traits": [2276, 2298, 184, 190, 1210, 1224],
    "leap": [736177, 733106, 59097, 59342, 380536, 379048],
}


@pytest.mark.parametrize("name", MODELS)
def test_the_history_is_the_released_one(name):
    runs = abm.simulate(MODELS[name](), 2, 1, [8], method="leap" if name == "leap" else "exact")
    assert [*runs.n_events, *runs.peak, *runs.final_size] == RELEASED[name]
