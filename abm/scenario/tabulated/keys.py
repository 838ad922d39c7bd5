"""The keys of `[tables]`, and of a series that is read from a file."""

import datetime
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StrictBool, TypeAdapter, model_validator

from abm.scenario.schema import Formula, NotNegative, Real, Section, Whole, Year

Kind = Literal["rate", "trips", "commuters", "away"]


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _start(value: Any) -> Any:
    try:
        kind: Any = Year if isinstance(value, int | float) else datetime.date
        return TypeAdapter(kind).validate_python(value)
    except ValueError:
        raise ValueError("write the date of time 0, as 2024-01-31, or its year, as 1950") from None


class File(Section):
    """How to read one file. A path alone stands for `{ file = path }`."""

    file: str = ""
    columns: dict[str, str] = {}
    ignore: list[str] = []
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        if not isinstance(value, str | Mapping):
            raise ValueError("write a path in quotes, or a table with the key `file`")
        return {"file": value} if isinstance(value, str) else value


class Cities(File):
    """`[tables.cities]`."""

    defaults: dict[str, Any] = {}


class Travel(File):
    """`[tables.routes]`: a file of travel, or a model of it."""

    kind: Kind | None = None
    rows: Literal["from", "to"] | None = None
    stay: Formula = None
    share_of_day: Formula = None
    per: Formula = None
    back: Formula = Field(None, alias="return")
    states: list[str] | None = Field(None, min_length=1)
    add_repeats: bool = False
    fixed: StrictBool = False
    model: Literal["gravity", "radiation"] | None = None
    per_person: Formula = None
    distance_exponent: NotNegative = 2.0
    population_exponent: Real = 1.0
    nearest: Whole | None = None


class Tables(Section):
    """`[tables]`."""

    cities: Annotated[list[Cities], BeforeValidator(_listed)] = []
    routes: Annotated[list[Travel], BeforeValidator(_listed)] = []
    merge: dict[str, Annotated[list[str], Field(min_length=1)]] = {}
    drop: list[str] = []


class SeriesFile(File):
    """`[series.NAME]` with a `file`."""

    start: Annotated[Any, BeforeValidator(_start)] = None
    default: Real | None = None
    day_first: bool | None = None
    interpolation: Any = None
    period: Any = None
    lag: Any = None


class MatrixFile(File):
    """A file of `[ages]`. `where` chooses its rows by the values in other columns."""

    where: dict[str, Formula] = {}


class Sources(Section):
    """The parts of a scenario that may refer to files."""

    tables: Tables = Field(default_factory=Tables)
    series: dict[str, SeriesFile] = {}
