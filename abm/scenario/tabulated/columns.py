"""Open a scenario's tables, and decide which column holds which key."""

import difflib
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from abm.errors import ScenarioError, at, quoted, unknown
from abm.scenario.tabulated import keys
from abm.tables import Table, read_table
from abm.tables.layout import Layout, arrange
from abm.tables.text import folded

Synonyms = Mapping[str, Sequence[str]]

_MISSPELT = 0.72  # 'btea' is this like 'beta'; 'area' and 'data' are not


@dataclass
class Folder:
    """The folder that paths start from, and a record of what was read and assumed."""

    path: Path
    notes: list[str] = field(default_factory=list)
    hashes: dict[str, str] = field(default_factory=dict)

    def locate(self, file: str) -> Path:
        """Return where a file is, even if its path was written on Windows."""
        path = self.path / os.path.expanduser(file)
        return path if os.path.exists(path) else self.path / file.replace("\\", "/")

    def read(self, section: keys.File, synonyms: Synonyms, layout: Layout = arrange) -> Table:
        """Read the table that a section names."""
        if not section.file:
            raise ScenarioError("the key 'file' is missing. Add it.")
        expect = [*section.columns.values(), *synonyms]
        expect += [name for names in synonyms.values() for name in names]
        options = section.model_dump(include={"sheet", "encoding", "decimal"})
        table = read_table(self.locate(section.file), expect, layout=layout, **options)
        self.notes += table.notes
        self.hashes[section.file] = table.digest
        return table

    def note(self, table: Table, text: str) -> None:
        """Record something about a table that the user should know."""
        self.notes.append(f"{Path(table.source).name}: {text}")


def match_columns(table: Table, section: keys.File, synonyms: Synonyms) -> dict[str, str]:
    """Return the column of each key that has one: as named, or spelt as the key or a synonym."""
    with at("columns"):
        for key in section.columns:
            if key not in synonyms:
                raise unknown("key", key, synonyms)
    found = {key: table.column(name) for key, name in section.columns.items()}
    free = unused_columns(table, section, found)
    found |= {key: key for key in synonyms if key in free and key not in found}
    # One letter keeps its case: a column R is more likely a state than the parameter r.
    for column in [column for column in free if column not in found.values() and len(column) > 1]:
        fits = [key for key in synonyms if folded(key) == folded(column)]
        if len(fits) > 1 or (fits and fits[0] in found.keys() - section.columns.keys()):
            raise ScenarioError(
                f"{table.source}: the column {quoted(column)} is ambiguous, as it differs from "
                f"{' and '.join(map(repr, fits))} only in case or spacing. Rename it."
            )
        if fits:
            found.setdefault(fits[0], column)
    for key, names in synonyms.items():
        unused = [column for column in free if column not in found.values()]
        fits = [column for name in names for column in unused if folded(column) == folded(name)]
        if fits:
            found.setdefault(key, fits[0])
    return found


def unused_columns(table: Table, section: keys.File, found: Mapping[str, str]) -> list[str]:
    """Return the columns that are neither `found` for a key nor ignored."""
    taken = {*found.values(), *map(table.column, section.ignore)}
    return [column for column in table.columns if column not in taken]


def require_column(table: Table, found: Mapping[str, str], key: str) -> None:
    """Refuse a table that has no column for `key`."""
    if key not in found:
        written = f'"{key}"' if "." in key else key
        raise ScenarioError(
            f"{table.source}: there is no column {key!r} among {quoted(table.columns, 300)}. "
            f'Rename one, or say which it is with columns = {{ {written} = "..." }}.'
        )


def misspelt(name: str, known: Collection[str]) -> str | None:
    """Return the key that an unused name was probably meant to be, if there is one."""
    wanted = {folded(key): key for key in known}
    words = re.findall(r"[^\W_]+", name.casefold())
    near = difflib.get_close_matches(folded(name), wanted, 1, _MISSPELT)
    near += [word for word in words if word in wanted and len(word) > 1]
    near += [key for key in wanted if key == f"initial{folded(name).removesuffix('0')}"]
    if words[:1] in (["initial"], ["init"]):
        near += [key for key in wanted if key.startswith("initial")]
    return wanted[near[0]] if near else None


def misnamed(table: Table, column: str, key: str) -> ScenarioError:
    """Return the error for an unused column that was probably meant to give `key`."""
    return ScenarioError(
        f"{table.source}: nothing uses the column {quoted(column)}. Did you mean {key!r}? "
        f"Rename it, or leave it out with ignore = [{quoted(column)}]."
    )


def report_unused(
    folder: Folder,
    table: Table,
    section: keys.File,
    found: Mapping[str, str],
    known: Collection[str],
) -> None:
    """Refuse an unused column that looks like a misspelt key, and note the others."""
    unused = unused_columns(table, section, found)
    wanted = [key for key in known if key not in found]
    for column in unused:
        if key := misspelt(column, wanted):
            raise misnamed(table, column, key)
    if unused:
        listed = ", ".join(map(quoted, unused))
        folder.note(table, f"nothing uses the column{'s' * (len(unused) > 1)} {listed}.")
