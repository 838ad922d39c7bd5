"""Reading interventions that respond, and moves from and to the outside."""

import math

import pytest

import abm
from tests.builders import build

SET, MOVE = {"set": {"b": 0}}, {"move": "S -> R", "count": 5}
WHEN = {"when": "I > 3"}


def planned(*items, **parameters):
    cities = {"A": {"population": 100, "level": 1}, "B": {"population": 300, "level": 2}}
    parameters = {"b": 1, "share": "I / N", "old": {"by": ["age"], "values": [0, 1]}} | parameters
    return build(
        "SIR",
        "I",
        ["S -> I : b * level * I / N"],
        cities,
        parameters=parameters,
        ages={"groups": ["young", "old"], "shares": [0.25, 0.75]},
        interventions=list(items),
    )


@pytest.mark.parametrize(
    ("item", "message"),
    [
        (SET, "'at' is missing. Add it, or `when`"),
        (SET | {"when": True}, "write a comparison in quotes"),
        (SET | {"when": ""}, "Write one such as 'I >= 20'"),
        (SET | {"when": "I"}, "Write one such as 'I >= 20'"),
        (SET | {"when": "I => 3"}, "Write one such as 'I >= 20'"),
        (SET | {"when": "I == 0"}, "as in 'I < 1'"),
        (SET | {"when": "1 < I < 5"}, "For two at once"),
        (SET | {"when": "I >"}, "ends too soon"),
        (SET | {"when": "infection > 3"}, "Did you mean 'infections'"),
        (SET | {"when": "t > 3"}, "give times as `at`"),
        (SET | {"when": "b > 3"}, "counts nobody"),
        (SET | {"when": "mix(I) > 3"}, "only a rate can"),
        (SET | {"when": "I > home.b"}, "only a rate can"),
        (SET | {"when": "I > level"}, "'level' differs among the cities"),
        (SET | {"when": "I > old"}, "'old' varies by age"),
        (SET | WHEN | {"release": "J < 1"}, "release: .*unknown name 'J'"),
        (SET | WHEN | {"delay": -1}, "delay: -1 cannot be used"),
        (SET | WHEN | {"delay": 5, "until": 5}, "before `delay` can pass"),
        (SET | WHEN | {"lasts": 0}, "`lasts` is 0"),
        (SET | WHEN | {"lasts": "I"}, "lasts: 'I' counts people"),
        (SET | WHEN | {"every": 3, "lasts": 1}, "Remove `every`"),
        (SET | WHEN | {"repeat": 2}, "never undone"),
        (SET | WHEN | {"each_city": "yes"}, "each_city: 'yes' cannot be used"),
        (SET | {"release": "I < 1", "repeat": 2}, "`repeat` has no interval"),
        (SET | {"at": 1, "delay": 1}, "Add `when`"),
        (SET | {"at": 1, "lasts": 1, "until": 3}, "Remove one"),
        (SET | {"at": 1, "each_city": True}, "no counts to watch"),
        (MOVE | WHEN | {"lasts": 1}, "Remove `lasts`"),
        (MOVE | WHEN | {"release": "I < 1"}, "Remove `release`"),
        (MOVE | WHEN | {"count": -1}, "count: -1 cannot be used"),
        (MOVE | WHEN | {"count": 0.5}, "not whole"),
        (MOVE | WHEN | {"count": "level * I"}, "count: 'level' differs"),
        (MOVE | WHEN | {"move": "->"}, "cannot read the move"),
        (MOVE | WHEN | {"move": "-> J"}, "unknown state 'J'"),
        (WHEN | {"move": "-> I", "fraction": 0.5}, "Give a `count`"),
    ],
)
def test_a_fault_is_named(item, message):
    with pytest.raises(abm.ScenarioError, match=f"interventions #1.*{message}"):
        planned(item)


def test_lasts_alone_is_an_until():
    scenario = planned(SET | {"at": 0.1, "lasts": 0.2})
    assert [period.end for period in scenario.periods()] == [0.1, 0.3, math.inf]
    assert not len(scenario.switches)


def test_a_name_of_the_users_keeps_its_meaning_and_a_threshold_is_in_use():
    scenario = planned(SET | {"when": "share > infections"}, infections=0.1)
    assert set(scenario.interventions[0].trigger.gauge.counts) == {"I", None}
    assert {"share", "infections"} <= scenario.used


def test_arrivals_are_residents_at_home_by_size():
    (move,) = planned({"at": 1, "move": "-> I", "count": 8}).interventions[0].moves
    assert (16 * move.shares).tolist() == [1, 3, 3, 9]
    item = {"at": 1, "move": "-> I", "count": "level", "each_city": True, "ages": ["old"]}
    scenario = planned(item)
    assert [
        (scenario.strata.describe(*move.target), move.count)
        for move in scenario.interventions[0].moves
    ] == [("I aged old in A", 1), ("I aged old in B", 2)]


def test_a_triggered_import_is_possible_until_its_window_closes():
    seeding = {"when": "I < 1", "move": "-> I", "count": 1}
    assert planned(seeding).last_import == math.inf
    assert planned(seeding | {"until": 7}).last_import == 7
    assert planned(SET | WHEN).last_import == -math.inf
