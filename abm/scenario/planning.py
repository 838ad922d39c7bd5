"""Read and check `[[interventions]]`."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abm import limits
from abm.errors import ScenarioError, at, quoted, unknown
from abm.scenario import expression as ex
from abm.scenario import moves, schema
from abm.scenario.gauges import Comparison, Gauges, Groups
from abm.scenario.interventions import Intervention, Trigger
from abm.scenario.parameters import Override, Parameters, Values
from abm.scenario.strata import Strata

_ALWAYS = Comparison(ex.ONE, ex.Number(0.0), False)


class Reader:
    """Checks `[[interventions]]`, and notes the `formulas` in them."""

    def __init__(
        self,
        parameters: Parameters,
        values: Values,
        strata: Strata,
        initial: np.ndarray,
        document: schema.Document,
    ) -> None:
        self._parameters, self._values, self._strata = parameters, values, strata
        self._initial, self._scale, self._duration = initial, document.scale, document.duration
        self._gauges = Gauges(parameters, values, strata, document.scale)
        self.formulas = self._gauges.formulas

    def read(self, section: schema.Intervention, number: int) -> Intervention:
        """Check one intervention."""
        _check_keys(section)
        responds, changes = _responds(section), not section.move
        absent = {"at": 0.0, "until": math.inf, "every": 0.0, "delay": 0.0, "lasts": math.inf}
        start, until, every, delay, lasts = (
            default if (text := getattr(section, key)) is None else self._number(key, text)
            for key, default in absent.items()
        )
        if not responds and lasts < math.inf:
            until = float(f"{start + lasts:.15g}")
        for wrong, message in (
            (start + lasts == start, "`lasts` is 0. Make it longer."),
            (until <= start, "`until` is not after `at`. Make it later."),
            (until <= start + delay, "`until` comes before `delay` can pass. Make it later."),
            (section.every is not None and start + every == start, "`every` is 0. Make it longer."),
            (
                changes and every and until - start > every * (1 + 1e-12),
                "each turn must end before the next. Give an `until` within `every` of `at`.",
            ),
        ):
            if wrong:
                raise ScenarioError(message)
        names = [section.city] if isinstance(section.city, str) else section.city
        cities = _positions("city", names, self._strata.cities)
        chosen = cities or tuple(range(len(self._strata.cities)))
        groups = tuple((city,) for city in chosen) if section.each_city else (chosen,)
        overrides = [
            override
            for multiply, table in ((False, section.set), (True, section.multiply))
            for name, text in table.items()
            for override in self._overrides(name, text, cities, multiply)
        ]
        made = self._moves(section, number, groups) if section.move else ()
        trigger = self._trigger(section, groups, delay, lasts) if responds else None
        repeat = section.repeat or (math.inf if every or (section.when and changes) else 1)
        turns = min(repeat, (self._duration - start) / every) if every else 1
        limits.require(turns, limits.INTERVENTION_TIMES, "repeats", "Make `every` longer.")
        return Intervention(start, until, every, repeat, tuple(overrides), made, trigger)

    def _trigger(
        self, section: schema.Intervention, groups: Groups, delay: float, lasts: float
    ) -> Trigger:
        found = {}
        for key in ("when", "release"):
            if (text := getattr(section, key)) is not None:
                with at(key):
                    found[key] = self._gauges.comparison(text)
        gauge = self._gauges.gauge([side for own in found.values() for side in own[:2]], groups)
        when, release = found.get("when", _ALWAYS), found.get("release")
        return Trigger(when, release, gauge, delay, lasts, section.each_city)

    def _number(self, key: str, text: str | float) -> float:
        with at(key):
            node = self._parameters.constant(text)
            self.formulas.append(node)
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
        self.formulas.append(node)
        value = self._values.whole(node).ravel()
        if not np.isfinite(value if len(value) == 1 or not cities else value[list(cities)]).all():
            raise ScenarioError(
                f"{name}: {quoted(text)} is not finite. Check it for a division by 0."
            )
        if len(value) == 1:
            return [Override(name, value[0], cities, multiply)]
        return [Override(name, value[c], (c,), multiply) for c in cities or range(len(value))]

    def _moves(
        self, section: schema.Intervention, number: int, groups: Groups
    ) -> tuple[moves.Move, ...]:
        ages = _positions("age group", section.ages, self._strata.ages)
        made = moves.lay_out(str(section.move), number, groups, ages, self._strata, self._initial)
        if made[0].arrives and section.count is None:
            raise ScenarioError("those who arrive are no fraction of anyone. Give a `count`.")
        if (section.fraction is None) == (section.count is None):
            raise ScenarioError("a move needs a size. Give either `fraction` or `count`.")
        key = "fraction" if section.count is None else "count"
        text = getattr(section, key)
        with at(key):
            node = self._gauges.formula(text)
        if ex.is_constant(node) and not (section.each_city or _responds(section)):
            # Format 1 has always read `population` here as each city's, and not as their sum.
            return (moves.fixed(made[0], key, text, self._number(key, text), self._scale),)
        with at(key):
            gauge = self._gauges.gauge([node], groups)
        return tuple(
            moves.fixed(move, key, text, float(gauge.value(node, None, group)), self._scale)
            if ex.is_constant(node)
            else replace(move, size=moves.Size(key, text, node, gauge, group))
            for group, move in enumerate(made)
        )


def _responds(section: schema.Intervention) -> bool:
    return section.when is not None or section.release is not None


def _check_keys(section: schema.Intervention) -> None:
    """Refuse keys that have no meaning together."""
    given = {key for key, value in section if value is not None}
    changes, responds = bool(section.set or section.multiply), _responds(section)
    ends = given & {"lasts", "release"}
    for wrong, message in (
        (not responds and "at" not in given, "the key 'at' is missing. Add it, or `when`."),
        (changes == bool(section.move), "give either `set` or `multiply`, or else `move`."),
        (not changes and ends, f"a move is not undone. Remove `{min(ends, default='')}`."),
        (
            not changes and not responds and "until" in given,
            "a move is not undone. Remove `until`.",
        ),
        (
            changes and given & {"fraction", "count", "ages"},
            "`fraction`, `count` and `ages` belong to a `move`. Remove them.",
        ),
        (
            "delay" in given and "when" not in given,
            "`delay` counts from the moment that `when` holds. Add `when`, or make `at` later.",
        ),
        (
            {"lasts", "until"} <= given and "when" not in given,
            "`lasts` and `until` both say when it ends. Remove one.",
        ),
        (
            changes and responds and "every" in given,
            "`set` and `multiply` cannot both respond to counts and repeat by the clock. "
            "Remove `every`.",
        ),
        (
            "repeat" in given and not given & {"every", "when"},
            "`repeat` has no interval. Add `every`.",
        ),
        (
            changes and (section.repeat or 1) > 1 and "when" in given and not ends,
            "it is never undone, so it cannot `repeat`. Add `lasts` or `release`.",
        ),
        (
            changes and section.each_city and not responds,
            "`each_city` has no counts to watch. Add `when`, or remove it.",
        ),
    ):
        if wrong:
            raise ScenarioError(message)


def _positions(kind: str, names: list[str] | None, known: Sequence[str]) -> tuple[int, ...] | None:
    if names is None:
        return None
    if not names:
        raise ScenarioError(f"the {kind} list is empty. Name one, or leave the key out.")
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)
    return tuple(map(known.index, dict.fromkeys(names)))
