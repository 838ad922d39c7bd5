"""Scheduled changes: parameters set for a time, and people moved between states."""

import functools
import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from abm import limits
from abm.errors import ScenarioError, at, quoted, unknown
from abm.scenario import expression as ex
from abm.scenario import schema
from abm.scenario.parameters import Override, Parameters, Values
from abm.scenario.strata import Strata

_FOLLOWED_TURNS = 1000


@dataclass(frozen=True)
class Move:
    """People go from strata `source` to the matching `target`, all at once.

    Either each goes with chance `fraction`, or `count` of them in all (already scaled, and so
    perhaps not whole), drawn evenly, and everyone if there are fewer.
    """

    name: str
    source: np.ndarray
    target: np.ndarray
    fraction: float | None
    count: float | None
    infection: bool


@dataclass(frozen=True)
class Intervention:
    """One of `[[interventions]]`, with its numbers worked out. `repeat` may be infinite."""

    at: float
    until: float
    every: float
    repeat: float
    overrides: tuple[Override, ...]
    move: Move | None

    @property
    def last(self) -> float:
        """The time at which it starts for the last time."""
        return self.after(self.at, self.repeat - 1)

    def after(self, time: float, turns: float) -> float:
        """Return the time some turns later, as it would be typed: 3 x 0.1 is 0.3, not past it."""
        return float(f"{time + turns * self.every:.15g}") if turns else time


@dataclass(frozen=True)
class Period:
    """The time from `start` up to `end`, in which no intervention starts or stops.

    `moves` happen at `start`, and counts taken at that time include them. `active` numbers the
    interventions whose values apply, for `Scenario.values_during`.
    """

    number: int
    start: float
    end: float
    active: tuple[int, ...]
    moves: tuple[Move, ...]


def periods(interventions: Sequence[Intervention]) -> Iterator[Period]:
    """Yield the periods from time 0. There is no last one if something repeats for ever."""
    changes = heapq.merge(*(_changes(item, number) for number, item in enumerate(interventions)))
    number, start = 0, 0.0
    active: list[int] = []
    moves: list[Move] = []
    for time, starts, which in changes:
        if time > start:
            yield Period(number, start, time, tuple(active), tuple(moves))
            number, start, moves = number + 1, time, []
            limits.require(number, limits.INTERVENTION_TIMES, "interventions", "Repeat less often.")
        if move := interventions[which].move:
            moves.append(move)
        elif starts:
            active.append(which)
        else:
            active.remove(which)
    yield Period(number, start, math.inf, tuple(active), tuple(moves))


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
    last = max((i.last for i in interventions if i.move and i.move.infection), default=-math.inf)
    changes = [item for item in interventions if item.overrides]
    followed = [item for item in changes if item.repeat <= _FOLLOWED_TURNS]
    endless = {o.name for item in changes if item.repeat > _FOLLOWED_TURNS for o in item.overrides}
    unknowns = [Override(name, math.nan, multiply=True) for name in sorted(endless)]

    @functools.cache
    def imports_during(active: tuple[int, ...]) -> bool:
        return imports([*(o for number in active for o in followed[number].overrides), *unknowns])

    return max(
        [last, *(period.end for period in periods(followed) if imports_during(period.active))]
    )


class Reader:
    """Checks `[[interventions]]`, and notes the parameters that they use."""

    def __init__(
        self, parameters: Parameters, values: Values, strata: Strata, document: schema.Document
    ) -> None:
        self._parameters, self._values, self._strata = parameters, values, strata
        self._scale, self._duration = document.scale, document.duration
        self.used: set[str] = set()

    def read(self, section: schema.Intervention) -> Intervention:
        """Check one intervention."""
        start = self._number("at", section.at)
        until = math.inf if section.until is None else self._number("until", section.until)
        every = 0.0 if section.every is None else self._number("every", section.every)
        changes = bool(section.set or section.multiply)
        for wrong, message in (
            (changes == bool(section.move), "give either `set` or `multiply`, or else `move`."),
            (until <= start, "`until` is not after `at`. Make it later."),
            (section.every is not None and start + every == start, "`every` is 0. Make it longer."),
            (section.repeat and not every, "`repeat` has no interval. Add `every`."),
            (section.move and until < math.inf, "a move is not undone. Remove `until`."),
            (
                changes and every and until - start > every * (1 + 1e-12),
                "each turn must end before the next. Give an `until` within `every` of `at`.",
            ),
            (
                changes and (section.fraction, section.count, section.ages) != (None,) * 3,
                "`fraction`, `count` and `ages` belong to a `move`. Remove them.",
            ),
        ):
            if wrong:
                raise ScenarioError(message)
        names = [section.city] if isinstance(section.city, str) else section.city
        cities = _positions("city", names, self._strata.cities)
        overrides = [
            override
            for multiply, table in ((False, section.set), (True, section.multiply))
            for name, text in table.items()
            for override in self._overrides(name, text, cities, multiply)
        ]
        move = self._move(section, cities) if section.move else None
        repeat = section.repeat or (math.inf if every else 1)
        turns = min(repeat, (self._duration - start) / every) if every else 1
        limits.require(turns, limits.INTERVENTION_TIMES, "repeats", "Make `every` longer.")
        return Intervention(start, until, every, repeat, tuple(overrides), move)

    def _number(self, key: str, text: str | float) -> float:
        with at(key):
            node = self._parameters.constant(text)
            self.used |= ex.parameter_names(node)
            value = np.unique(self._values.whole(node))
            if len(value) > 1 or not 0 <= value[0] < math.inf:
                raise ScenarioError(
                    f"{quoted(text)} cannot be used. Give one number of 0 or more for all cities."
                )
        return float(value[0])

    def _overrides(
        self, name: str, text: str | float, cities: tuple[int, ...] | None, multiply: bool
    ) -> list[Override]:
        known = [key for key in self._parameters.names.parameters if key != "population"]
        if name not in known:
            raise unknown("parameter", name, known)
        with at(name):
            node = self._parameters.constant(text)
        self.used |= ex.parameter_names(node)
        value = self._values.whole(node).ravel()
        if not np.isfinite(value if len(value) == 1 or not cities else value[list(cities)]).all():
            raise ScenarioError(
                f"{name}: {quoted(text)} is not finite. Check it for a division by 0."
            )
        if len(value) == 1:
            return [Override(name, value[0], cities, multiply)]
        return [Override(name, value[c], (c,), multiply) for c in cities or range(len(value))]

    def _move(self, section: schema.Intervention, cities: tuple[int, ...] | None) -> Move:
        strata, disease = self._strata, self._strata.disease
        ends = [end.strip() for end in str(section.move).split("->")]
        if len(ends) != 2 or ends[0] == ends[1]:
            raise ScenarioError(f"cannot read the move {quoted(section.move)}. Write 'S -> V'.")
        chosen = np.isin(strata.compartment, disease.span(ends[0]))
        if cities is not None:
            chosen &= np.isin(strata.location, cities)
        if (ages := _positions("age group", section.ages, strata.ages)) is not None:
            chosen &= np.isin(strata.age, ages)
        source = np.flatnonzero(chosen)
        target = source - strata.compartment[source] + disease.span(ends[1])[0]
        disease.require_one_species(*ends)
        if ages is not None and ends[0] not in disease.people:
            raise ScenarioError(f"{disease.species[ends[0]]} have no age. Remove `ages`.")
        if (section.fraction is None) == (section.count is None):
            raise ScenarioError("a move needs a size. Give either `fraction` or `count`.")
        fraction = count = None
        if section.fraction is not None:
            if (fraction := self._number("fraction", section.fraction)) > 1:
                raise ScenarioError(f"fraction: {fraction:g} is over 1. Use a share, such as 0.8.")
        else:
            count = self._number("count", section.count)
            if not isinstance(section.count, str) and not count.is_integer():
                raise ScenarioError(f"count: {count:g} is not whole. For a share use `fraction`.")
            count = min(math.floor(count + 0.5) * self._scale, limits.PEOPLE)
        infection = ends[1] in disease.infected and ends[0] not in disease.infected
        return Move(" -> ".join(ends), source, target, fraction, count, infection)


def _positions(kind: str, names: list[str] | None, known: Sequence[str]) -> tuple[int, ...] | None:
    if names is None:
        return None
    if not names:
        raise ScenarioError(f"the {kind} list is empty. Name one, or leave the key out.")
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)
    return tuple(map(known.index, dict.fromkeys(names)))
