"""Routes as they are written, and the journeys between places that they allow."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from abm import limits
from abm.errors import ScenarioError, at, place_in, unknown
from abm.scenario import expression as ex
from abm.scenario import schema
from abm.scenario.disease import Disease
from abm.scenario.expression import Expression
from abm.scenario.parameters import Parameters


@dataclass
class RouteTable:
    """Routes in columns. `source` and `lines` say where each was written, for messages."""

    source: str
    origin: list[str] = field(default_factory=list)
    destination: list[str] = field(default_factory=list)
    rate: list[float | str] = field(default_factory=list)
    back: list[float | str | None] = field(default_factory=list)
    states: list[tuple[str, ...] | None] = field(default_factory=list)
    lines: Sequence[int | str] | None = None

    @classmethod
    def of(cls, routes: Sequence[schema.Route]) -> "RouteTable":
        """Put `[[routes]]` into columns."""
        return cls(
            "routes",
            [route.origin for route in routes],
            [route.destination for route in routes],
            [route.rate for route in routes],
            [route.back for route in routes],
            [tuple(route.states) if route.states else None for route in routes],
        )

    def place(self, row: int) -> str:
        """Say where a route was written."""
        if self.lines is None:
            return f"{self.source} #{row + 1}"
        return place_in(self.source, self.lines[row])


@dataclass(frozen=True)
class Journey:
    """People in `states` go from pair `source[i]` to pair `target[i]` at `weight[i] * rate`.

    A pair is a (residence, location); see `Strata`. `rate` is read like any transition's, for
    a person in the source pair, and already includes `mobility`.
    """

    name: str
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    rate: Expression
    states: tuple[str, ...]
    route: np.ndarray


class Routes:
    """The checked routes of a scenario, and the pairs of residence and location they create."""

    def __init__(
        self, tables: Sequence[RouteTable], cities: Sequence[str], disease: Disease
    ) -> None:
        self._tables, self._cities = tuple(tables), tuple(cities)
        self._states = states = disease.states
        self._living, self._vectors, self._reservoirs = (
            np.isin(states, kind) for kind in (disease.living, disease.vectors, disease.reservoirs)
        )
        total = sum(len(table.origin) for table in tables)
        limits.require(total, limits.ROUTES, "routes", "Merge cities, or leave out small flows.")
        limits.require(total * len(states), limits.CHANNELS, "routes times states", "Use fewer.")
        self.origin = self._city_column("origin")
        self.destination = self._city_column("destination")
        self._rate, self._back = self._column("rate"), self._column("back")
        self.round_trip = np.array([back is not None for back in self._back], dtype=bool)
        self._allowed = self._state_masks()
        count = len(cities)
        key = self.origin * count + self.destination
        away = np.unique(key[self.round_trip])
        self.residence = np.concatenate([np.arange(count), away // count])
        self.location = np.concatenate([np.arange(count), away % count])
        self._pair = np.where(self.round_trip, count + np.searchsorted(away, key), self.destination)
        self._check(key)
        self._legs = [*self._leaving(), *self._returning()]

    def __len__(self) -> int:
        return len(self.origin)

    def place(self, row: int) -> str:
        """Say where a route was written."""
        for table in self._tables:
            if row < len(table.origin):
                break
            row -= len(table.origin)
        return table.place(row)

    def rows(self) -> Iterator[dict[str, Any]]:
        """Yield each route with the keys of the file."""
        columns = map(self._column, ("origin", "destination", "rate", "back", "states"))
        for origin, destination, rate, back, states in zip(*columns, strict=True):
            row = {"from": origin, "to": destination, "rate": rate}
            if back is not None:
                row["return"] = back
            yield row | {"states": list(states)} if states else row

    def journeys(self, parameters: Parameters) -> tuple[Journey, ...]:
        """Return every way of travelling, grouped by the expression of its rate."""
        journeys = []
        for name, text, states, rows, weight in self._legs:
            with at(self.place(rows[0])):
                rate = parameters.rate(text)
            ends = self.origin[rows], self._pair[rows]
            if name == "return":
                rate, ends = ex.relocate(rate, "home"), ends[::-1]
            else:
                rate = ex.times(parameters.built_in("mobility"), rate)
            journeys.append(Journey(name, *ends, weight, rate, states, rows))
        return tuple(journeys)

    def _column(self, name: str) -> list[Any]:
        return [value for table in self._tables for value in getattr(table, name)]

    def _city_column(self, name: str) -> np.ndarray:
        index = {city: row for row, city in enumerate(self._cities)}
        names = self._column(name)
        rows = np.array([index.get(city, -1) for city in names], dtype=np.int64)
        self._refuse(rows < 0, lambda row: str(unknown("city", names[row], self._cities)))
        return rows

    def _state_masks(self) -> np.ndarray:
        allowed = np.tile(self._living, (len(self), 1))
        for row, states in enumerate(self._column("states")):
            if states:
                if strangers := set(states) - set(self._states):
                    with at(self.place(row)):
                        raise unknown("state", min(strangers), self._states)
                allowed[row] = [state in states for state in self._states]
        return allowed

    def _refuse(self, wrong: np.ndarray, cause: Callable[[int], str]) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise ScenarioError(f"{self.place(row)}: {cause(row)}")

    def _check(self, key: np.ndarray) -> None:
        def ends(row: int) -> str:
            return f"{self._cities[self.origin[row]]!r} to {self._cities[self.destination[row]]!r}"

        loop = self.origin == self.destination
        self._refuse(loop, lambda row: f"the route from {ends(row)} goes nowhere. Remove it.")
        key = 2 * key + self.round_trip
        repeated = np.zeros(len(self), dtype=bool)
        for open_to in {column.tobytes(): column for column in self._allowed.T}.values():
            rows = np.flatnonzero(open_to)
            repeated[np.delete(rows, np.unique(key[rows], return_index=True)[1])] = True
        self._refuse(
            repeated,
            lambda row: (
                f"duplicate route from {ends(row)}: {self.place(int(np.argmax(key == key[row])))} "
                "has the same kind and states. Add their rates in one route."
            ),
        )

    def _leaving(self) -> Iterator[tuple[Any, ...]]:
        return self._grouped("travel", self._rate, np.arange(len(self)), self._allowed)

    def _returning(self) -> Iterator[tuple[Any, ...]]:
        """Yield the ways home, by the traveller's present state.

        Someone whose state no route of their pair names comes back by the pair's first route.
        So does a vector or a reservoir, if its species can set out. The dead stay where they are.
        """
        rows = np.flatnonzero(self.round_trip)
        allowed = self._allowed[rows]
        _, first, pair = np.unique(self._pair[rows], return_index=True, return_inverse=True)
        covered = np.zeros((len(first), len(self._states)), dtype=bool)
        np.logical_or.at(covered, pair, allowed)
        returns = np.tile(self._living, (len(first), 1))
        for species in (self._vectors, self._reservoirs):
            returns |= species & covered[:, species].any(axis=1, keepdims=True)
        allowed[first] |= returns & ~covered
        return self._grouped("return", self._back, rows, allowed)

    def _grouped(
        self, name: str, rates: list[Any], rows: np.ndarray, allowed: np.ndarray
    ) -> Iterator[tuple[Any, ...]]:
        groups = defaultdict(list)
        masks = np.ascontiguousarray(allowed).view(f"V{len(self._states)}").ravel().tolist()
        for row, mask in zip(rows.tolist(), masks, strict=True):
            groups[rates[row] if isinstance(rates[row], str) else 1.0, mask].append(row)
        for (text, mask), members in groups.items():
            weight = np.ones(len(members)) if text != 1.0 else np.array([rates[m] for m in members])
            if (wrong := ~(np.isfinite(weight) & (weight >= 0))).any():
                raise ScenarioError(
                    f"{self.place(members[wrong.argmax()])}: the {name} rate {weight[wrong][0]:g} "
                    "is negative or not finite. Use a number of 0 or more."
                )
            states = tuple(state for state, bit in zip(self._states, mask, strict=True) if bit)
            yield name, text, states, np.array(members), weight.astype(float)
