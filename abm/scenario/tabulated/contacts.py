"""Contact matrices as they are published, brought to the scenario's own age groups."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pydantic import StrictBool

from abm.errors import ScenarioError, at, quoted
from abm.scenario import schema, sections
from abm.scenario.contacts import Layer, listed, shortest, transposed
from abm.scenario.tabulated import keys
from abm.scenario.tabulated.columns import Folder
from abm.scenario.tabulated.matrices import Matrix, read_matrix, read_people
from abm.tables.ages import Band, only_count, read_bands
from abm.tables.text import folded

_FOR_MERGING = ("limits", "contact_groups", "contact_shares")


class Source(keys.MatrixFile):
    """One of `[ages] contacts`, as it is written."""

    matrix: Any = None
    weight: Any = None
    balance: Any = None
    transpose: StrictBool = False


def contact_files(ages: Mapping[str, Any]) -> list[str]:
    """Return the paths that `[ages]` refers to."""
    shares = ages.get("contact_shares")
    tables = [*listed(ages.get("contacts")).values()]
    tables.append(shares if isinstance(shares, Mapping) else {"file": shares})
    return [table["file"] for table in tables if isinstance(table.get("file"), str)]


def read_contacts(folder: Folder, data: Mapping[str, Any]) -> dict[str, Any]:
    """Return `[ages]` with every layer written in, with a row and a column for each group."""
    ages = schema.validate(_Within, {"ages": data}).ages
    sections.check_ages(ages)
    with at("ages.contact_shares"):
        census = None if ages.contact_shares is None else read_people(folder, ages.contact_shares)
    groups, layers = _Groups(folder, ages, census), []
    for place, written in listed(ages.contacts).items():
        with at(place):
            source = schema.validate(Source, written)
            kept = {key: written[key] for key in Layer.model_fields if key in written}
            layers.append(kept | {"matrix": groups.fitted(place, _matrix(folder, source))})
    for key in _FOR_MERGING:
        if key in data and key not in groups.used:
            folder.notes.append(f"No contact matrix needs ages.{key}, so it has no effect.")
    rest = {key: value for key, value in data.items() if key not in _FOR_MERGING}
    return rest | ({"contacts": shortest(layers)} if layers else {})


class _Within(schema.Section):
    ages: schema.Ages


def _matrix(folder: Folder, source: Source) -> Matrix:
    if bool(source.file) == (source.matrix is not None):
        raise ScenarioError("give the layer one of `file` and `matrix`.")
    if source.file:
        found = read_matrix(folder, source)
    elif stray := source.model_fields_set.intersection(keys.MatrixFile.model_fields):
        raise ScenarioError(f"`{min(stray)}` is for a file, and this layer has none. Remove it.")
    else:
        rows = schema.validate(Layer, {"matrix": source.matrix}).matrix
        square = {*map(len, rows)} == {len(rows)}
        found = Matrix("", np.array(source.matrix if square else np.zeros((0, 0)), dtype=object))
    if source.transpose:
        return Matrix(found.source, found.cells.T, found.columns, found.rows)
    return found


@dataclass
class _Groups:
    """The scenario's age groups, and what it says of those of its matrices."""

    folder: Folder
    ages: schema.Ages
    census: tuple[list[Band] | None, np.ndarray] | None
    used: set[str] = field(default_factory=set)  # the keys that have had an effect

    def fitted(self, place: str, matrix: Matrix) -> list[list[Any]]:
        """Return a matrix's cells for the scenario's groups, in their order."""
        count, cells = len(self.ages.groups), matrix.cells
        if not matrix.source and (len(cells) == 0 or not self.ages.contact_groups):
            if len(cells) != count:
                merge = " To merge finer groups, name them in contact_groups." * (
                    len(cells) > count
                )
                raise ScenarioError(f"give {count} rows of {count} numbers.{merge}")
            return cells.tolist()
        with at(matrix.source or place):
            labelled = [x for x in (matrix.rows, matrix.columns) if x and not only_count(x)]
            orders = [self._named(labels) for labels in labelled]
            if orders and None not in orders:
                return cells[np.ix_(orders[0] or [], orders[-1] or [])].tolist()
            if not (sides := self._bands(labelled, len(cells))):
                return cells.tolist()
            rows, columns = (sorted(range(len(x)), key=x.__getitem__) for x in sides)
            return self._merged(place, matrix, cells[np.ix_(rows, columns)], sorted(sides[0]))

    def _named(self, labels: Sequence[str]) -> list[int] | None:
        """Return where each of the scenario's groups is, if the labels are their names."""
        for spelt in (str, folded):
            given, wanted = list(map(spelt, labels)), list(map(spelt, self.ages.groups))
            if sorted(given) == sorted(set(wanted)) == sorted(wanted):
                return list(map(given.index, wanted))
        return None

    def _bands(self, labelled: list[Sequence[str]], size: int) -> list[list[Band]]:
        """Return the ages of the rows and of the columns; nothing if they are the scenario's."""
        sides = [bands for labels in labelled if (bands := read_bands(labels))]
        given = self.ages.contact_groups
        if given is not None and len(given) == size:
            self.used.add("contact_groups")
            if not (
                stated := read_bands([f"{x:g}" if isinstance(x, float) else str(x) for x in given])
            ):
                raise ScenarioError(
                    f"ages.contact_groups is {quoted(given)}, which is not a run of ages. List the "
                    'age at which each group begins, as [0, 5, 10], or ranges, as ["0-4", "5+"].'
                )
            if sides and _starts(sides[0]) != _starts(stated):
                raise ScenarioError(
                    f"its labels, {quoted(labelled[0])}, are not ages.contact_groups. Correct one."
                )
            sides = sides or [stated]
        elif len(sides) < len(labelled):
            raise ScenarioError(
                f"the labels {quoted(list(next(x for x in labelled if not read_bands(x))), 300)} "
                "are neither the scenario's groups nor a run of ages with no gap, such as 0-4, "
                "5-9, 10+. Correct them, or give the ages as contact_groups = [0, 5, 10] in [ages]."
            )
        elif not sides and size != len(self.ages.groups):
            stated_size = f", and ages.contact_groups has {len(given)}" if given else ""
            raise ScenarioError(
                f"it has {size} groups and no ages for them, but the scenario has "
                f"{len(self.ages.groups)}{stated_size}. In [ages], give the age at which each of "
                f"the {size} begins, as contact_groups = [0, 5, 10, ...]."
            )
        if sides and _starts(sides[0]) != _starts(sides[-1]):
            raise ScenarioError("its rows and columns have different ages. Give them the same.")
        return [sides[0], sides[-1]] if sides else []

    def _own(self) -> list[Band] | None:
        """Return the ages of the scenario's groups, if they are known."""
        limits, count = self.ages.limits, len(self.ages.groups)
        if limits is None:
            return None if only_count(self.ages.groups) else read_bands(self.ages.groups)
        self.used.add("limits")
        if len(limits) != count or sorted(set(limits)) != limits:
            raise ScenarioError(
                f"ages.limits: give {count} rising numbers, the age at which each group begins."
            )
        return list(zip(limits, [*limits[1:], math.inf], strict=True))

    def _merged(self, place: str, matrix: Matrix, cells: np.ndarray, fine: list[Band]) -> Any:
        """Average the rows by population, and add up the columns."""
        names, own = self.ages.groups, self._own()
        if own is None and len(fine) != len(names):
            raise ScenarioError(
                f"its {len(fine)} groups cannot be merged, as the ages of {quoted(names)} are not "
                "known. In [ages], give the age at which each begins, as limits = [0, 20, 65]."
            )
        member = np.eye(len(names)) if own is None else _nested(fine, own, "the scenario")
        spans = [[band for band, inside in zip(fine, x, strict=True) if inside] for x in member.T]
        reading = "; ".join(
            f"{_span(bands, fine)} as {name!r}" for name, bands in zip(names, spans, strict=True)
        )
        if len(fine) == len(names):
            self.folder.notes += [f"{place}: took the ages {reading}."] * (own is None)
            return cells[np.ix_(member.argmax(axis=0), member.argmax(axis=0))].tolist()
        if any(isinstance(cell, str) for cell in cells.flat):
            raise ScenarioError("expressions cannot be merged. Make them the weights of layers.")
        people, numbers = self._people(fine), cells.astype(float)
        if not (totals := people @ member).all():
            raise ScenarioError(
                f"ages.contact_shares has nobody in {names[totals.argmin()]!r}, so its rows cannot "
                "be averaged. Give it some."
            )
        self.folder.notes.append(f"Merged {len(fine)} groups of contacts, by age: {reading}.")
        if matrix.source:
            self.folder.notes += transposed(place, numbers, people)
        return (member.T @ (people[:, None] * numbers) @ member / totals[:, None]).tolist()

    def _people(self, fine: list[Band]) -> np.ndarray:
        """Return the population of each of a matrix's groups."""
        if self.census is None:
            raise ScenarioError(
                f"merging its {len(fine)} groups needs the people in each. In [ages], give "
                f"contact_shares: {len(fine)} counts or shares, or a file of age and population."
            )
        self.used.add("contact_shares")
        with at("ages.contact_shares"):
            bands, people = self.census
            if bands is not None:
                return people @ _nested(bands, [*fine[:-1], (fine[-1][0], math.inf)], "the matrix")
            if len(people) != len(fine):
                raise ScenarioError(f"give {len(fine)} numbers, one for each group of the matrix.")
        return people


def _starts(bands: Sequence[Band]) -> list[float]:
    return sorted(low for low, _ in bands)


def _span(bands: Sequence[Band], every: Sequence[Band]) -> str:
    later = [low for low, _ in every if low > bands[-1][0]]
    return f"{bands[0][0]:g} to under {later[0]:g}" if later else f"{bands[0][0]:g} and over"


def _nested(fine: Sequence[Band], coarse: Sequence[Band], whose: str) -> np.ndarray:
    """Return the matrix [fine, coarse] with a 1 where one group is inside the other."""
    starts, wanted = _starts(fine), _starts(coarse)
    shown = ", ".join(f"{age:g}" for age in starts)
    if cut := [age for age in wanted if age not in starts]:
        raise ScenarioError(
            f"the groups do not nest: one of {whose}'s begins at age {cut[0]:g}, but those here "
            f"begin at {shown}. Begin each of {whose}'s at one of these, or give finer ones here."
        )
    # 60-64 ends at 65 among groups such as 0-4, 5-9, and 60-65 does among 0-5, 5-10.
    end = max(coarse)[1] + (len(coarse) == 1 or min(coarse)[1] < wanted[1])
    if outside := [age for age in starts if not wanted[0] <= age < end]:
        raise ScenarioError(
            f"the groups do not nest: one here begins at age {outside[0]:g}, which is in none of "
            f"{whose}'s. Widen those, or remove it."
        )
    within = [max(age for age in wanted if age <= low) for low, _ in fine]
    return 1.0 * np.equal.outer(within, [low for low, _ in coarse])
