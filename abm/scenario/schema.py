"""The keys of a scenario file and the type of each."""

import datetime
import math
import numbers
import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar, cast, get_args

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    ValidationError,
)

from abm import limits
from abm.errors import ScenarioError, quoted, unknown

FORMAT = 1


def _number(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError("write a number, without quotes")
    if not abs(cast(float, value)) < 1e300:
        raise ValueError("write a finite number")
    number = float(value)
    return int(value) if isinstance(value, numbers.Integral) and abs(number) < 2**53 else number


def _formula(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise ValueError("write a number, or an expression in quotes")
    return str(value) if isinstance(value, str) else _number(value)


def _condition(value: Any) -> Any:
    if not isinstance(value, str):
        raise ValueError('write a comparison in quotes, such as "I >= 20"')
    return value


def _invertible(value: float) -> float:
    if value < 1e-100:
        raise ValueError("write a larger number")
    return value


def _year(value: Any) -> Any:
    if not (isinstance(value, int | float) and 1000 <= value < 3000):
        raise ValueError("write the calendar year of time 0, such as 1950 or 1950.5")
    return value


def _definition(value: Any) -> Any:
    return value if isinstance(value, Mapping) else _formula(value)


def _count(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {age: _formula(count) for age, count in value.items()}
    if isinstance(value, list):
        raise ValueError("write a number, or counts by age such as { child = 1 }")
    return _formula(value)


def _shares(value: Any) -> Any:
    if not isinstance(value, Mapping | list):
        return _formula(value)
    for share in value.values() if isinstance(value, Mapping) else value:
        if _number(share) < 0:
            raise ValueError(f"write 0 or more in place of {share:g}")
    return value


Real = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Real, Field(gt=0), AfterValidator(_invertible)]
NotNegative = Annotated[Real, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_number), Field(ge=1)]
Formula = Annotated[Any, BeforeValidator(_formula)]
Year = Annotated[float, BeforeValidator(_year)]
Condition = Annotated[str, BeforeValidator(_condition)]
Axis = Literal["city", "home", "other", "age", "other_age"]


class Section(BaseModel):
    """A table of the file, in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Disease(Section):
    """`[disease]`."""

    states: list[str] = Field(min_length=1)
    infected: list[str] = []
    dead: list[str] = []
    vectors: list[str] = []
    reservoirs: list[str] = []
    transitions: list[str] = []
    stages: dict[str, Whole] = {}


class ParameterTable(Section):
    """A parameter given as a table, by cities or age groups."""

    by: list[Axis] = Field(min_length=1)
    values: Any


class City(Section):
    """`[cities.NAME]`. Any other key is the city's value of a parameter."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Formula] = Field(init=False)

    population: Formula
    initial: dict[str, Annotated[Any, BeforeValidator(_count)]] = {}
    shares: Annotated[Any, BeforeValidator(_shares)] = None  # by age, or else a parameter
    lat: Annotated[Real, Field(ge=-90, le=90)] | None = None
    lon: Annotated[Real, Field(ge=-360, le=360)] | None = None

    @property
    def own(self) -> dict[str, Any]:
        """The city's own parameter values, its population among them."""
        named = {"shares": self.shares} if isinstance(self.shares, str | int | float) else {}
        return {"population": self.population, **(self.model_extra or {}), **named}


class Route(Section):
    """One of `[[routes]]`."""

    origin: str = Field(alias="from")
    destination: str = Field(alias="to")
    rate: Formula
    back: Formula = Field(None, alias="return")
    states: list[str] | None = Field(None, min_length=1)
    commuters: NotNegative | None = None


class Preferential(Section):
    """`[mixing.preferential]`."""

    activity: Formula = 1
    within: Formula


class Mixing(Section):
    """`[mixing]`."""

    matrix: dict[str, dict[str, Formula]] | None = None
    preferential: Preferential | None = None


class Ages(Section):
    """`[ages]`."""

    groups: list[str] = Field(min_length=1)
    shares: list[NotNegative] | None = None
    widths: list[Positive] | None = None
    contacts: Any = None  # checked by `abm.scenario.contacts`
    limits: list[NotNegative] | None = None
    contact_groups: list[Formula] | None = None
    contact_shares: Any = None


class Points(Section):
    """A city's own points of a series."""

    times: list[Real] = Field(min_length=1)
    values: list[Real]


class Series(Section):
    """`[series.NAME]`. Its own points are for the cities that have none."""

    times: list[Real] = Field([], min_length=1)
    values: list[Real] = []
    cities: dict[str, Points] = {}
    interpolation: Literal["step", "linear", "spline"] = "step"
    lag: Real = 0
    period: Positive | None = None
    start: Year | None = None


class Noise(Section):
    """`[noise.NAME]`."""

    sd: Formula
    every: Formula


class Intervention(Section):
    """One of `[[interventions]]`."""

    at: Formula = None
    until: Formula = None
    when: Condition | None = None
    delay: Formula = None
    lasts: Formula = None
    release: Condition | None = None
    each_city: StrictBool = False
    every: Formula = None
    repeat: Whole | None = None
    city: str | list[str] | None = None
    set: dict[str, Formula] = {}
    multiply: dict[str, Formula] = {}
    move: str | None = None
    fraction: Formula = None
    count: Formula = None
    ages: list[str] | None = None


class Trait(Section):
    """The distribution, with mean 1, of a person's infectiousness or susceptibility."""

    distribution: Literal["gamma", "lognormal", "discrete"]
    shape: Formula = None
    sigma: Formula = None
    values: list[NotNegative] | None = None
    shares: list[NotNegative] | None = None


class Individuals(Section):
    """`[individuals]`."""

    infectiousness: Trait | None = None
    susceptibility: Trait | None = None


class Start(Section):
    """One of `[[start]]`: the people in one stratum at time 0, at scale 1."""

    residence: str
    location: str | None = None
    state: str
    stage: Whole = 1
    age: str | None = None
    commutes_to: str | None = None
    count: NotNegative


class Document(Section):
    """A whole scenario, once its tables have been read in."""

    format: Whole = FORMAT
    title: str = ""
    time_unit: str = ""
    duration: Positive
    scale: Positive = 1.0
    kernel: Literal["fastest", "tree"] = "fastest"
    disease: Disease
    parameters: dict[str, Annotated[Any, BeforeValidator(_definition)]] = {}
    cities: dict[str, City] = Field(min_length=1)
    routes: list[Route] = []
    mixing: Mixing = Field(default_factory=Mixing)
    ages: Ages | None = None
    series: dict[str, Series] = {}
    noise: dict[str, Noise] = {}
    interventions: list[Intervention] = []
    individuals: Individuals = Field(default_factory=Individuals)
    start: list[Start] = []


AnySection = TypeVar("AnySection", bound=Section)


def plain(value: Any, depth: int = 0) -> Any:
    """Return a copy of nested data in the types that TOML has, without keys set to None."""
    if type(value) in (str, float, bool) or value is None or isinstance(value, datetime.date):
        return value
    if isinstance(value, numbers.Rational) and not -1e300 < cast(float, value) < 1e300:
        return math.inf
    limits.require(depth, limits.NESTING, "levels of tables and lists", "Remove some.")
    if isinstance(value, Mapping):
        copy = {str(key): plain(item, depth + 1) for key, item in value.items() if item is not None}
        if len(set(map(str, value))) < len(value):
            raise ScenarioError(
                f"two of the keys {quoted(list(value))} are the same as text. Rename one."
            )
        return copy
    if isinstance(value, np.ndarray | np.generic):
        return float(value) if isinstance(value, np.floating) else plain(value.tolist(), depth + 1)
    if isinstance(value, list | tuple):
        return [plain(item, depth + 1) for item in value]
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    raise ScenarioError(f"{quoted(value)} cannot be used. Give a number, text, a list or a dict.")


def check_format(data: Any) -> None:
    """Refuse what is not a scenario at all, or is one from a later release."""
    if not isinstance(data, Mapping):
        raise ScenarioError(f"{quoted(data)} is not a scenario. Give a dict of a file's keys.")
    for key in ("cities", "routes"):
        if isinstance(data.get(key), str):
            raise ScenarioError(f"{key}: this cannot be a path. Put the line under [tables].")
    if isinstance(version := data.get("format"), int | float) and version > FORMAT:
        raise ScenarioError(f"format {version} is newer than this release. Upgrade Fadeout.")


def validate(section: type[AnySection], data: Any) -> AnySection:
    """Check `data` against `section`, and word the first fault for the user."""
    try:
        return section.model_validate(data)
    except ValidationError as failure:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        fault = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    path = fault["loc"]
    if fault["type"] == "extra_forbidden":
        path, cause = path[:-1], str(unknown("key", str(path[-1]), _keys(section, path[:-1])))
    elif fault["type"] == "missing":
        path, cause = path[:-1], f"the key {path[-1]!r} is missing. Add it."
    else:
        fix = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        fix = fix.partition(" or instance of")[0].replace("valid dictionary", "table")
        cause = f"{quoted(fault['input'])} cannot be used: {fix}."
    place = "".join(f" #{key + 1}" if isinstance(key, int) else f".{key}" for key in path)
    raise ScenarioError(f"{place[1:]}: {cause}" if place else cause)


def _keys(section: type[Section], path: tuple[Any, ...]) -> list[str]:
    """Return the keys allowed in the table that `path` leads to."""
    named = False  # whether the next key is a name that the user chose
    for key in path:
        if not named and key in section.model_fields:
            kind: Any = section.model_fields[key].annotation
            named = getattr(kind, "__origin__", None) is dict
            inner = (part for part in (kind, *get_args(kind)) if hasattr(part, "model_fields"))
            section = cast(Any, next(inner, section))
        else:
            named = False
    keys = [info.alias or name for name, info in section.model_fields.items()]
    return [*keys, "tables"] if section is Document else keys
