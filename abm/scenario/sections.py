"""Checks on the small sections of a file: ages, series and individuals."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from abm.errors import ScenarioError, at, unknown
from abm.scenario import expression as ex
from abm.scenario import schema, smoothing
from abm.scenario.curves import Curves
from abm.scenario.parameters import CURVE, Parameters, Values
from abm.scenario.parser import check_name
from abm.tables.dates import days_in

_Points = tuple[tuple[float, ...], tuple[float, ...]]


def check_ages(ages: schema.Ages) -> None:
    """Refuse an `[ages]` table whose lists do not fit its groups."""
    count = len(ages.groups)
    if len(set(ages.groups)) < count or not all(ages.groups):
        raise ScenarioError("ages.groups: a name is empty or repeated. Give each group its own.")
    if ages.shares is not None and (len(ages.shares) != count or not sum(ages.shares)):
        raise ScenarioError(f"ages.shares: give {count} numbers, one a group, not all 0.")
    if ages.widths is not None and len(ages.widths) != count - 1:
        raise ScenarioError(f"ages.widths: give {count - 1} numbers; the last group has no end.")


def since(start: float, years: np.ndarray, unit: str) -> np.ndarray:
    """Turn calendar years into times, where time 0 is the year `start`."""
    if len(wrong := years[(years < 1000) | (years >= 3000)]):
        raise ScenarioError(
            f"with start = {start:g} the times are calendar years, and {wrong[0]:g} is not one. "
            "Write years in full, or remove `start`."
        )
    return (years - start) * (days_in("year") / days_in(unit))


def read_series(
    name: str, section: schema.Series, document: schema.Document
) -> tuple[ex.Series, np.ndarray]:
    """Check a `[series.NAME]` table, and return it with the number of each city's curve."""
    with at(f"series.{name}"):
        check_name(name)
        if name in document.disease.states:
            raise ScenarioError(f"{name!r} also names a state. Rename one.")
        if name == "mobility":
            raise ScenarioError(
                "this is the name of a built-in parameter. Rename the series, and write "
                'mobility = "NEW_NAME" in [parameters].'
            )
        given = {"times", "values"} & section.model_fields_set
        if (given or not section.cities) and (absent := {"times", "values"} - given):
            raise ScenarioError(f"the key {min(absent)!r} is missing. Add it.")
        common = _points(section, section, document.time_unit) if given else None
        for city in section.cities:
            if city not in document.cities:
                raise unknown("city", city, document.cities)
        found: dict[_Points, int] = {}
        numbers = []
        for city in document.cities if section.cities else [""]:
            points = common
            if own := section.cities.get(city):
                with at(f"in {city!r}"):
                    points = _points(own, section, document.time_unit)
            if points is None:
                raise ScenarioError(
                    f"{city!r} has no points. Give it some, or give the series `times` and "
                    "`values` for the cities that have none."
                )
            numbers.append(found.setdefault(points, len(found)))
    curves = Curves(list(found), section.interpolation != "step", section.period)
    curve = ex.Parameter(name + CURVE) if len(found) > 1 else None
    return ex.Series(name, curves, curve), np.array(numbers, dtype=float)


def _points(own: schema.Points | schema.Series, section: schema.Series, unit: str) -> _Points:
    """Check one curve. A periodic one gains points at both ends of its period."""
    times, values, period = own.times, own.values, section.period
    if section.start:
        times = since(section.start, np.array(times), unit).tolist()
    if len(values) != len(times):
        raise ScenarioError(f"{len(times)} times have {len(values)} values. Give one each.")
    if any(later <= earlier for earlier, later in itertools.pairwise(times)):
        raise ScenarioError("the times do not rise. Put them in order, each once.")
    if period and (times[0] < 0 or times[-1] > period):
        raise ScenarioError(f"a time is outside the period. Keep them from 0 to {period:g}.")
    times, values = smoothing.reshape(section, times, values)
    if period:
        wrapped = values[-1]
        if section.interpolation != "step":
            wrapped = float(np.interp(0, [times[-1] - period, times[0]], [values[-1], values[0]]))
        if times[-1] < period:
            times, values = [*times, period], [*values, wrapped if times[0] else values[0]]
        if times[0] > 0:
            times, values = [0.0, *times], [wrapped, *values]
    return tuple(times), tuple(values)


@dataclass(frozen=True)
class Trait:
    """A distribution with mean 1. `spread` is the gamma's shape or the lognormal's sigma."""

    distribution: str
    spread: float = 0.0
    values: tuple[float, ...] = ()
    shares: tuple[float, ...] = ()
    uses: frozenset[str] = frozenset()


def read_trait(section: schema.Trait, parameters: Parameters, values: Values) -> Trait:
    """Check the distribution of a person's infectiousness or susceptibility."""
    kind = section.distribution
    keys = {"gamma": {"shape"}, "lognormal": {"sigma"}, "discrete": {"values", "shares"}}[kind]
    if section.model_fields_set - {"distribution"} != keys:
        raise ScenarioError(f"give a {kind} distribution {' and '.join(sorted(keys))}, no more.")
    if section.values is None or section.shares is None:
        node = parameters.constant(getattr(section, min(keys)), allowed=())
        spread = float(values.whole(node).item())
        low, high = (0.001, 1e9) if kind == "gamma" else (0.0, 3.0)
        if not low <= spread <= high:
            raise ScenarioError(f"{min(keys)} is {spread:g}. Keep it from {low:g} to {high:g}.")
        return Trait(kind, spread, uses=frozenset(ex.parameter_names(node)))
    if len(section.values) != len(section.shares) or not math.isclose(sum(section.shares), 1):
        raise ScenarioError("give one share for each value, adding up to 1.")
    if not math.isclose(average := float(np.dot(section.values, section.shares)), 1, rel_tol=1e-6):
        raise ScenarioError(f"the mean is {average:g}, not 1. Put that factor in the rate instead.")
    return Trait(kind, values=tuple(section.values), shares=tuple(section.shares))
