"""Interventions: parameters changed and people moved, at set times or in response to counts."""

import functools
import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from abm import limits
from abm.scenario import switches
from abm.scenario.gauges import Comparison, Gauge
from abm.scenario.moves import Move
from abm.scenario.parameters import Override

_FOLLOWED_TURNS = 1000

# An intervention whose values apply: its number, or that and the cities in which it is in force.
Active = int | tuple[int, tuple[int, ...]]


class Trigger(NamedTuple):
    """What an intervention watches, in each of its gauge's groups. `lasts` may be infinite."""

    when: Comparison
    release: Comparison | None
    gauge: Gauge
    delay: float
    lasts: float
    each_city: bool


@dataclass(frozen=True)
class Intervention:
    """One of `[[interventions]]`, with its numbers worked out. `repeat` may be infinite.

    It has `overrides` or `moves`: one move, or one for each city. With a `trigger` it is in no
    `Period`, and may act from `at` up to `until`.
    """

    at: float
    until: float
    every: float
    repeat: float
    overrides: tuple[Override, ...]
    moves: tuple[Move, ...]
    trigger: Trigger | None = None

    @property
    def last(self) -> float:
        """The time at which it starts for the last time, or a later one if that is not known."""
        return self.until if self.trigger else self.after(self.at, self.repeat - 1)

    def after(self, time: float, turns: float) -> float:
        """Return the time some turns later, as it would be typed: 3 x 0.1 is 0.3, not past it."""
        return float(f"{time + turns * self.every:.15g}") if turns else time


@dataclass(frozen=True)
class Period:
    """The time from `start` up to `end`, in which no timed intervention starts or stops.

    `moves` happen at `start`, and counts taken at that time include them. `active` numbers the
    interventions whose values apply, for `Scenario.values_during`; they have done so `since`.
    """

    number: int
    start: float
    end: float
    active: tuple[int, ...]
    moves: tuple[Move, ...]
    since: tuple[float, ...] = ()


def periods(interventions: Sequence[Intervention]) -> Iterator[Period]:
    """Yield the periods from time 0. There is no last one if something repeats for ever."""
    timed = (_changes(item, n) for n, item in enumerate(interventions) if not item.trigger)
    number, start = 0, 0.0
    active: dict[int, float] = {}
    moves: list[Move] = []
    for time, starts, which in heapq.merge(*timed):
        if time > start:
            yield Period(number, start, time, tuple(active), tuple(moves), tuple(active.values()))
            number, start, moves = number + 1, time, []
            limits.require(number, limits.INTERVENTION_TIMES, "interventions", "Repeat less often.")
        if interventions[which].moves:
            moves += interventions[which].moves
        elif starts:
            active[which] = time
        else:
            del active[which]
    yield Period(number, start, math.inf, tuple(active), tuple(moves), tuple(active.values()))


def _changes(item: Intervention, number: int) -> Iterator[tuple[float, bool, int]]:
    for turn in itertools.takewhile(lambda turn: turn < item.repeat, itertools.count()):
        yield item.after(item.at, turn), True, number
        if item.until < math.inf:
            end = item.after(item.until, turn)
            yield min(end, item.after(item.at, turn + 1)) if item.every else end, False, number


def last_import(
    interventions: Sequence[Intervention], imports: Callable[[Sequence[Override]], bool]
) -> float:
    """Return the time after which no case is imported, or a later one if that cannot be told.

    `imports` says whether the rates can make a case from nothing under some overrides.
    """
    seeding = [item for item in interventions if item.moves and item.moves[0].infection]
    last = max((item.last for item in seeding), default=-math.inf)
    followed: list[Intervention] = []
    endless: set[str] = set()
    for item in interventions:
        if item.trigger or item.repeat > _FOLLOWED_TURNS:
            endless.update(override.name for override in item.overrides)
        elif item.overrides:
            followed.append(item)
    unknowns = [Override(name, math.nan, multiply=True) for name in sorted(endless)]

    @functools.cache
    def imports_during(active: tuple[int, ...]) -> bool:
        return imports([*(o for number in active for o in followed[number].overrides), *unknowns])

    return max(
        [last, *(period.end for period in periods(followed) if imports_during(period.active))]
    )


def overrides(interventions: Sequence[Intervention], active: Iterable[Active]) -> list[Override]:
    """Return the changes that some interventions make, in order."""
    found: list[Override] = []
    for entry in active:
        if not isinstance(entry, tuple):
            found += interventions[entry].overrides
            continue
        inside = set(entry[1])
        for override in interventions[entry[0]].overrides:
            if cities := inside.intersection(override.cities or inside):
                found.append(replace(override, cities=tuple(cities)))
    return found


class Switches:
    """A scenario's triggers, as the `rules` of one switch for each group of cities watched.

    `ordered` says whether the values can depend on the order in which interventions start.
    """

    def __init__(self, interventions: Sequence[Intervention]) -> None:
        self.triggers = {n: item.trigger for n, item in enumerate(interventions) if item.trigger}
        rules = []
        for number, trigger in self.triggers.items():
            item = interventions[number]
            times = item.at, item.until, trigger.delay, trigger.lasts, item.every, item.repeat
            kind = bool(item.moves), bool(trigger.release)
            for group, cities in enumerate(trigger.gauge.groups):
                rules.append((*times, number, group, cities[0] if trigger.each_city else -1, *kind))
        self.rules = np.array(rules, switches.RULE)
        ways = [{(o.name, o.multiply) for o in item.overrides} for item in interventions]
        self.ordered = any(
            name == other and not (multiplies and too)
            for number in self.triggers
            for second in set(range(len(ways))) - {number}
            for (name, multiplies), (other, too) in itertools.product(ways[number], ways[second])
        )

    def __len__(self) -> int:
        return len(self.rules)

    def in_force(
        self, period: Period, states: np.ndarray, ignored: Any = np.False_
    ) -> tuple[Active, ...]:
        """Return what applies in a period, for `values_during`, unless a switch is `ignored`."""
        on = (states["phase"] == switches.ACTIVE) & ~ignored
        starts = states["start"][on] if self.ordered else np.full(on.sum(), math.inf)
        numbers, cities = (self.rules[name][on].tolist() for name in ("intervention", "city"))
        started = zip(starts.tolist(), numbers, cities, strict=True)
        timed = zip(period.since, period.active, itertools.repeat(-1))
        found: list[Active] = []
        for number, own in itertools.groupby(sorted([*timed, *started]), lambda entry: entry[1]):
            named = tuple(sorted(city for _, _, city in own if city >= 0))
            found.append((number, named) if named else number)
        return tuple(found)
