"""Who is where at time 0."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from abm import limits
from abm.errors import ScenarioError, at, unknown
from abm.scenario import expression as ex
from abm.scenario import schema
from abm.scenario.disease import SPECIES
from abm.scenario.parameters import Parameters, Values
from abm.scenario.strata import Strata

ANY_AGE = -1
Cell = tuple[int, int]  # a state, and an age group or ANY_AGE

_NOT_PEOPLE = (
    " States listed in disease.vectors or disease.reservoirs are on top of the population."
)


def apportion(amounts: np.ndarray, group: np.ndarray, totals: Any = None) -> np.ndarray:
    """Round `amounts` to whole people by largest remainder, keeping each group's rounded total."""
    whole = np.floor(amounts)
    spare = np.floor(np.bincount(group, amounts - whole) + 0.5)
    spare = spare if totals is None else totals - np.bincount(group, whole)
    order = np.lexsort((whole - amounts, group))
    rank = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    whole[order] += rank < spare[group[order]]
    return whole.astype(np.int64)


def _rounded(amounts: np.ndarray) -> np.ndarray:
    return apportion(amounts, np.zeros(len(amounts), dtype=int))


def shares_of(written: Any, groups: Sequence[str]) -> np.ndarray:
    """Return a city's age shares, written in a list or by name, as fractions of their sum."""
    if not groups:
        raise ScenarioError("there are no age groups to share among. Add [ages].")
    if isinstance(written, Mapping):
        if strangers := written.keys() - set(groups):
            raise unknown("age group", min(strangers), groups)
        if absent := [group for group in groups if group not in written]:
            raise ScenarioError(f"the group {absent[0]!r} has no share. Give it one, even if 0.")
        written = [written[group] for group in groups]
    if len(written) != len(groups) or not sum(written):
        raise ScenarioError(f"give {len(groups)} numbers, one a group, not all 0.")
    return np.array(written, dtype=float) / np.sum(written)


def age_shares(document: schema.Document) -> np.ndarray:
    """Return each group's share [city, age] of the population at the start."""
    ages = document.ages
    common = np.array((ages.shares or [1.0] * len(ages.groups)) if ages else [1.0])
    shares = np.tile(common / common.sum(), (len(document.cities), 1))
    named = any("shares" in city.own for city in document.cities.values())
    for row, (name, city) in enumerate(document.cities.items()):
        if isinstance(city.shares, list | dict):
            with at(f"cities.{name}.shares"):
                if named or "shares" in document.parameters:
                    raise ScenarioError(
                        "`shares` is a parameter in this scenario, so it cannot also hold the "
                        "shares of the age groups. Rename the parameter."
                    )
                shares[row] = shares_of(city.shares, ages.groups if ages else ())
        elif ages and ages.shares is None:
            raise ScenarioError(
                f"cities.{name}: it has no age shares, and in [ages] the key 'shares' is missing. "
                "Add either."
            )
    return shares


class Initial:
    """The cities' `initial` tables: what is `written` in each cell, and the `formulas` in it."""

    def __init__(
        self, document: schema.Document, parameters: Parameters, strata: Strata, shares: np.ndarray
    ) -> None:
        self._document, self._parameters, self._strata = document, parameters, strata
        disease = strata.disease
        self.shares = shares
        self.people = np.isin(disease.states, disease.people)
        self.first = disease.states.index(disease.living[0])
        self.formulas: dict[tuple[str, bool], ex.Expression] = {}
        self.written = [self._read(name, city.initial) for name, city in document.cities.items()]

    def _read(self, city: str, initial: Mapping[str, Any]) -> dict[Cell, str | float]:
        cells: dict[Cell, str | float] = {}
        for state, given in initial.items():
            with at(f"cities.{city}.initial.{state}"):
                if given == {}:
                    raise ScenarioError("this names no age group. Name one, or write a number.")
                for age, text in given.items() if isinstance(given, dict) else [(None, given)]:
                    cells[self.cell(state, age)] = text
                    if isinstance(text, str) and (key := (text, bool(age))) not in self.formulas:
                        self.formulas[key] = self._parameters.initial_count(*key)
        return cells

    def cell(self, state: str, age: str | None = None) -> Cell:
        """Return the positions of a state and an age group."""
        disease, ages = self._strata.disease, self._strata.ages
        disease.span(state)
        if age is None:
            return disease.states.index(state), ANY_AGE
        if not ages:
            raise ScenarioError("there are no age groups. Write a number, or add [ages].")
        if age not in ages:
            raise unknown("age group", age, ages)
        if state not in disease.people:
            raise ScenarioError(f"{disease.species[state]} have no age. Write one number.")
        return disease.states.index(state), ages.index(age)

    def formula(self, text: str | float, age: int) -> ex.Expression:
        """Return what is written in a cell as an expression."""
        return self.formulas[text, age != ANY_AGE] if isinstance(text, str) else ex.Number(text)

    def counts(self, values: Values) -> np.ndarray:
        """Return the people in each stratum at time 0, at the scenario's scale."""
        document, strata = self._document, self._strata
        table, split = self._city_counts(values)
        if document.start:
            amounts = listed(document.start, strata) * document.scale
            limits.require(amounts.sum(), limits.PEOPLE, "people", "Use fewer, or a smaller scale.")
            own = strata.residence * len(SPECIES) + strata.species
            if not strata.has_commuters:
                return apportion(amounts, own)
            group = strata.group * len(SPECIES) + strata.species
            _, first, group = np.unique(group, return_index=True, return_inverse=True)
            return apportion(amounts, group, apportion(np.bincount(group, amounts), own[first]))
        total = table.sum() * document.scale
        limits.require(total, limits.PEOPLE, "people", "Use a smaller scale.")
        cities, states = table.shape
        stages = [strata.disease.span(state)[0] for state in strata.disease.states]
        groups = np.arange(cities)[:, None] * len(SPECIES) + strata.species[stages]
        whole = apportion(table.ravel() * document.scale, groups.ravel())
        amounts = whole.reshape(cities, states, 1) * split
        aged = apportion(amounts.ravel(), np.repeat(np.arange(len(whole)), strata.shape[1]))
        counts = np.zeros(strata.shape, dtype=np.int64)
        counts[:cities, :, stages] = aged.reshape(cities, states, -1).transpose(0, 2, 1)
        return counts.ravel()

    def split(self, shares: np.ndarray) -> np.ndarray:
        """Turn shares [..., age] into [..., state, age]. What has no age is in the first group."""
        first = np.arange(shares.shape[-1]) == 0
        return np.where(self.people[:, None], shares[..., None, :], first)

    def _city_counts(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return the people [city, state] at scale 1, and how each is split [city, state, age]."""
        strata, (cities, ages) = self._strata, self.shares.shape
        states, split = strata.disease.states, self.split(self.shares)
        table = np.zeros((cities, len(states)))
        worked: dict[tuple[str, bool], np.ndarray] = {}

        def count(text: str | float, city: int, age: int = ANY_AGE) -> tuple[float, float]:
            """Return a count as it is worked out, and in whole people."""
            exact = whole = text
            if isinstance(text, str):
                if (key := (text, age != ANY_AGE)) not in worked:
                    node = self.formulas.get(key) or self._parameters.constant(text)
                    grid = values.evaluate(node, city=np.c_[:cities], age=np.arange(ages))
                    worked[key] = np.broadcast_to(grid, (cities, ages))
                exact = worked[key][city, age]
                whole = np.floor(exact + 0.5)
            exact, whole = float(exact), float(whole)
            if not (whole >= 0 and whole.is_integer()):
                raise ScenarioError(f"{whole:g} is not a count. Use a whole number of 0 or more.")
            limits.require(whole, limits.PEOPLE, "people", "Use fewer.")
            return max(exact, 0), whole

        for row, (name, city) in enumerate(self._document.cities.items()):
            with at(f"cities.{name}.population"):
                population = np.array(count(city.population, row))
            counts = np.zeros((ages + 1, 2, len(states)))  # the last is for ANY_AGE
            for (state, age), text in (written := self.written[row]).items():
                group = f".{strata.ages[age]}" if age != ANY_AGE else ""
                with at(f"cities.{name}.initial.{states[state]}{group}"):
                    counts[age, :, state] = count(text, row, age)
            with at(f"cities.{name}.initial"):
                if all(age == ANY_AGE for _, age in written):
                    table[row] = self._filled(counts[ANY_AGE], population, written, ANY_AGE)
                    continue
                aged = self._by_age(counts, population, written, self.shares[row])
            table[row] = aged.sum(axis=1)
            np.divide(aged, table[row, :, None], out=split[row], where=table[row, :, None] > 0)
        return table, split

    def _by_age(
        self, counts: np.ndarray, population: np.ndarray, written: Mapping[Cell, Any], shares: Any
    ) -> np.ndarray:
        """Return a city's people [state, age]. Counts with no age share what others leave."""
        sizes = np.column_stack([population[0] * shares, _rounded(population[1] * shares)])
        ages = range(len(shares))
        table = np.transpose([self._filled(counts[age], sizes[age], written, age) for age in ages])
        room = table[self.first] * [(self.first, age) not in written for age in ages]
        table[self.first] -= room
        left = np.array([population[0] - counts[:ANY_AGE, 0].sum(), room.sum()])
        plain = self._filled(counts[ANY_AGE], left, written, ANY_AGE)
        table[~self.people, 0] = plain[~self.people]
        for state in np.flatnonzero(plain * self.people):
            if state != self.first:
                table[state] = _rounded(room * plain[state] / room.sum())
                room -= table[state]
        table[self.first] += room
        return table

    def _filled(
        self, counts: np.ndarray, size: np.ndarray, written: Mapping[Cell, Any], age: int
    ) -> np.ndarray:
        """Return people by state, the first taking the rest. Each argument is exact, then whole."""
        (exact, whole), own, first = counts.copy(), self.people, self.first
        spare, rest = size - counts @ own
        # Shares that fit, or add up to one, must still do so when each has been rounded.
        if rest and (abs(spare) < 1e-6 or (rest < 0 < spare)):
            exact[first] += max(spare, 0)
            exact = exact[own]
            exact[exact.argmax()] += size[1] - exact.sum()
            whole[own] = _rounded(np.maximum(exact, 0))
        elif rest < 0 or (rest and (first, age) in written):
            counted, room = "counts", f"the population is {size[1]:,.0f}"
            if age != ANY_AGE:
                counted = f"counts aged {self._strata.ages[age]!r}"
                room = f"that group's share of the population is {size[1]:,.0f}"
            elif any(group != ANY_AGE for _, group in written):
                counted, room = "counts with no age", f"those by age leave {size[1]:,.0f}"
            name = self._strata.disease.states[first]
            raise ScenarioError(
                f"the {counted} add up to {size[1] - rest:,.0f} people, but {room}. Change one of "
                + (f"them, or leave out {name}, which takes the rest." if rest > 0 else "them.")
                + _NOT_PEOPLE * bool(age == ANY_AGE and (not own.all() or whole.max() > size[1]))
            )
        else:
            whole[first] += rest
        return whole

    def placed(self, counts: np.ndarray) -> Iterator[str]:
        """Say where cases were put if they were given no age, and are too few for every group."""
        strata, states = self._strata, self._strata.disease.states
        grid, found = np.zeros((len(strata.cities), *strata.shape[1:]), dtype=int), []
        np.add.at(grid, strata.pair_residence, counts.reshape(strata.shape))
        for city, written in enumerate([] if self._document.start else self.written):
            for state in (states[number] for number, age in written if age == ANY_AGE):
                cases = grid[city, :, strata.disease.span(state)[0]]
                if state in strata.disease.cases and cases.any():
                    found += [(city, state, cases)] * bool(self.shares[city, cases == 0].any())
        for city, state, cases in found[:1]:
            groups = [repr(strata.ages[age]) for age in np.flatnonzero(cases)]
            total, more = cases.sum(), len({other for other, _, _ in found}) - 1
            other = strata.ages[np.argmax(self.shares[city] * (cases == 0))]
            other = other if other.isascii() and other.isalnum() else json.dumps(other)
            yield (
                f"The {'case' if total == 1 else f'{total} cases'} in {state} that "
                f"{strata.cities[city]!r} starts with {'was' if total == 1 else 'were'} put in the "
                f"age group{'s' * (len(groups) > 1)} with the most room, {', '.join(groups)}"
                + f", and likewise in {more:,} more {'city' if more == 1 else 'cities'}"
                * (more > 0)
                + ". The chance of an outbreak depends on age. To choose it, write "
                f"initial = {{ {state} = {{ {other} = {total} }} }}."
            )


def start_rows(counts: np.ndarray, strata: Strata) -> list[dict[str, Any]]:
    """Write people by stratum as the rows of `[[start]]`."""
    rows = []
    for stratum in np.flatnonzero(counts).tolist() or [0]:
        state, stage = strata.disease.compartments[strata.compartment[stratum]]
        row = {
            "residence": strata.cities[strata.residence[stratum]],
            "location": strata.cities[strata.location[stratum]],
            "state": state,
            "count": float(counts[stratum]),
        }
        row |= {"stage": stage + 1} if stage else {}
        row |= {"commutes_to": strata.commutes_to(stratum)} if strata.has_commuters else {}
        aged = strata.ages and strata.people[stratum]
        rows.append(row | {"age": strata.ages[strata.age[stratum]]} if aged else row)
    return rows


def listed(rows: Sequence[schema.Start], strata: Strata) -> np.ndarray:
    """Add up the rows of `[[start]]` by stratum."""
    amounts = np.zeros(strata.size)
    for number, row in enumerate(rows):
        with at(f"start #{number + 1}"):
            stratum = strata.find(
                row.state, row.residence, row.location, row.age, row.stage - 1, row.commutes_to
            )
        amounts[stratum] += row.count
    return amounts
