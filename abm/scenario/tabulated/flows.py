"""Travel as it is published: a row a pair of places, or a square matrix."""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast, get_args

import numpy as np

from abm import limits
from abm.errors import ScenarioError, at, place_in, quoted
from abm.scenario import expression as ex
from abm.scenario.parser import Names, parse
from abm.scenario.tabulated import keys
from abm.scenario.tabulated.columns import Folder, match_columns, report_unused, require_column
from abm.tables import Table
from abm.tables.totals import TOTAL

KINDS: tuple[str, ...] = get_args(keys.Kind)

_SYNONYMS = {
    "from": ("origin", "source", "residence", "home"),
    "to": ("destination", "target", "workplace", "dest"),
    **dict.fromkeys(KINDS, ()),
    "return": ("return rate",),
    "stay": ("mean stay",),
    "states": (),
}
_AMOUNT = ("flow", "flows", "count", "value", "weight", "people", "n")


@dataclass
class Flows:
    """Travel in columns of objects. `amount` is a rate or a count of people, as `kind` says.

    `each` is the rate at which a fixed commuter sets out, if the table gives it, and else None.
    """

    source: str
    section: keys.Travel
    kind: str
    origin: np.ndarray
    destination: np.ndarray
    amount: np.ndarray
    back: np.ndarray
    states: np.ndarray
    lines: np.ndarray
    each: np.ndarray

    def rows(self, chosen: np.ndarray) -> "Flows":
        """Return some of the rows, by position or by mask."""
        arrays = {k: v[chosen] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return dataclasses.replace(self, **cast(Any, arrays))

    def place(self, row: int) -> str:
        """Say where a row was written."""
        return place_in(self.source, self.lines[row])


def objects(values: Sequence[Any]) -> np.ndarray:
    """Return a flat array that keeps each value, even a tuple, as it is."""
    return np.fromiter(values, dtype=object, count=len(values))


def setting(section: keys.Travel, key: str, most: float = np.inf) -> float:
    """Return a positive setting, which may be arithmetic such as `"8 / 24"`."""
    written = getattr(section, key)
    with at(key):
        try:
            value = float(ex.evaluate(parse(written, Names()), lambda leaf: np.nan))
        except ScenarioError:
            value = np.nan
        if not (1e-100 < value <= min(most, 1e100)):
            bound = f" and at most {most:g}" if most < np.inf else ""
            raise ScenarioError(
                f"{quoted(written)} cannot be used. Give a number above 0{bound}, or arithmetic "
                'such as "8 / 24" with no parameter in it.'
            )
    return value


def shared_return(section: keys.Travel) -> float | str | None:
    """Return the rate of coming home for the rows that do not give their own."""
    if section.stay is not None and section.back is not None:
        raise ScenarioError("there is both a `stay` and a `return`. Keep one.")
    return section.back if section.stay is None else 1 / setting(section, "stay")


def read_flows(folder: Folder, section: keys.Travel) -> Flows:
    """Read a table of travel, without yet comparing its places with the cities."""
    kinds = [kind for kind in KINDS if kind in section.columns or kind == section.kind]
    rated = section.fixed and section.share_of_day is None
    if section.fixed:
        kinds = [kind for kind in kinds if kind != "rate" or kind == section.kind] or ["commuters"]
    synonyms = {k: v for k, v in _SYNONYMS.items() if not kinds or k in kinds or k not in KINDS}
    synonyms |= {"rate": ()} if rated else {}
    synonyms |= dict.fromkeys(kinds, _AMOUNT)
    table = folder.read(section, synonyms)
    if section.rows or _is_square(table):
        table = _long_form(folder, table, section, kinds[0] if kinds else "rate")
        found = {key: key for key in table.columns}
    else:
        found = match_columns(table, section, synonyms)
        require_column(table, found, "from")
        require_column(table, found, "to")
    kinds = kinds or [kind for kind in KINDS if kind in found]
    if len(kinds) != 1:
        raise ScenarioError(
            f"{table.source}: say which one of the columns {quoted(table.columns, 300)} measures "
            f'travel, and how, as in columns = {{ commuters = "..." }}. Use {", ".join(KINDS)}.'
        )
    kind = kinds[0]
    require_column(table, found, kind)
    if set(found.values()) != set(table.columns):
        report_unused(folder, table, section, found, {*synonyms} - {*KINDS})
    limits.require(len(table), limits.ROUTES, "routes", "Merge cities, or leave out small flows.")
    origin, destination = (objects(table.texts(found[end])) for end in ("from", "to"))
    if (diagonal := origin == destination).any():
        folder.note(table, f"left out {diagonal.sum():,} diagonal rows, from a place to itself.")
        table = table.rows(~diagonal)
    if kind == "rate":
        table.texts(found[kind])
        amount = objects(table.formulas(found[kind]))
    else:
        amount = table.numbers(found[kind], counts=True)
    ends = origin[~diagonal], destination[~diagonal]
    rest = _returns(table, found, section), _states(table, found, section), objects(table.lines)
    each = table.formulas(found["rate"]) if rated and "rate" in found else [None] * len(table)
    return Flows(table.source, section, kind, *ends, amount, *rest, objects(each))


def _returns(table: Table, found: dict[str, str], section: keys.Travel) -> np.ndarray:
    back: list[Any] = [None] * len(table)
    if "return" in found and "stay" in found:
        raise ScenarioError(f"{table.source}: there is both a `stay` and a `return`. Ignore one.")
    if "return" in found:
        back = table.formulas(found["return"])
    elif "stay" in found:
        stay = table.numbers(found["stay"], blank=True)
        if (wrong := stay < 1e-100).any():
            raise table.fault(found["stay"], int(wrong.argmax()), "give a stay longer than 0.")
        back = [None if np.isnan(value) else 1 / value for value in stay.tolist()]
    shared = shared_return(section)
    return objects([shared if value is None else value for value in back])


def _states(table: Table, found: dict[str, str], section: keys.Travel) -> np.ndarray:
    cells = table.texts(found["states"], blank=True) if "states" in found else [""] * len(table)
    lists = {cell: re.findall(r"""[^\s,;|/\[\]"']+""", cell) for cell in set(cells)}
    states = {cell: tuple(names or section.states or ()) or None for cell, names in lists.items()}
    return objects([states[cell] for cell in cells])


def _is_square(table: Table) -> bool:
    """Say whether most of the header names the same places as the first column."""
    corner, *names = table.columns
    both = set(map(str.casefold, table.cells[corner])).intersection(map(str.casefold, names))
    return 2 * len(both) > len(names) > 0


def _long_form(folder: Folder, table: Table, section: keys.Travel, kind: str) -> Table:
    """Return a matrix's cells as rows, leaving out those that are empty or 0."""
    if section.columns:
        raise ScenarioError("a matrix has no `columns` to name. Say what it holds with `kind`.")
    ignored = set(map(table.column, section.ignore))
    corner, *names = (name for name in table.columns if name not in ignored)
    rows = section.rows or ("to" if re.match(r"(?i)to\b|dest", corner) else "from")
    if not section.rows:
        reading = "an origin" if rows == "from" else "a destination"
        folder.note(table, f'took each row of the matrix as {reading} (rows = "{rows}").')
    if not section.kind:
        folder.note(table, 'took the matrix to hold rates per person (kind = "rate").')
    if names and TOTAL.fullmatch(names[-1]):
        folder.note(table, f"left out the column {names.pop()!r}.")
    labels = table.texts(corner)
    spelt = {label.casefold(): label for label in labels} | {label: label for label in labels}
    places = {name: spelt.get(name) or spelt.get(name.casefold(), name) for name in names}
    entries = [
        (label, places[name], cell, f"line {line}, under {name!r}")
        for row, (label, line) in enumerate(zip(labels, table.lines, strict=True))
        for name in names
        if (cell := table.cells[name][row]) not in ("", "0")
    ]
    if not entries:
        raise ScenarioError(f"{table.source}: the matrix has no travel in it. Fill it in.")
    down, across, cells, lines = map(list, zip(*entries, strict=True))
    ends = {"from": down, "to": across} if rows == "from" else {"from": across, "to": down}
    return dataclasses.replace(table, cells={**ends, kind: cells}, lines=lines)
