"""Routes as they are written, and the journeys between places that they allow."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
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
    commuters: list[float | None] = field(default_factory=list)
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
            [route.commuters for route in routes],
        )

    def place(self, row: int) -> str:
        """Say where a route was written."""
        if self.lines is None:
            return f"{self.source} #{row + 1}"
        return place_in(self.source, self.lines[row])


@dataclass(frozen=True)
class Journey:
    """People in `states` go from pair `source[i]` to pair `target[i]` at `weight[i] * rate`.

    For pairs, see `Strata`. `rate` is read like any transition's, for a person in the source
    pair, and already includes `mobility`.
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
        self._people = disease.people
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
        self._commuters = np.array(self._column("commuters"), dtype=float)
        self.fixed = ~np.isnan(self._commuters)
        self._allowed = self._state_masks()
        key = self.origin * len(cities) + self.destination
        self._lay_out_pairs(key)
        self._check(key)
        self._check_commuters()
        self._legs = [*self._leaving(), *self._returning()]

    def _lay_out_pairs(self, key: np.ndarray) -> None:
        """Number the pairs: cities, visitors, commuters at home, and commuters away."""
        count = len(self._cities)
        own, visits = np.arange(count), np.unique(key[self.round_trip & ~self.fixed])
        commutes, rows = np.unique(key[self.fixed], return_index=True)
        (origin, visited), (home, work) = np.divmod(visits, count), np.divmod(commutes, count)
        at_home = count + len(visits) + np.arange(len(commutes))
        self.residence = np.concatenate([own, origin, home, home])
        self.location = np.concatenate([own, visited, home, work])
        self.workplace = np.concatenate([np.full(count + len(visits), -1), work, work])
        self.group = np.concatenate([own, origin, at_home, at_home])
        self.commuters = np.zeros(len(self.group))
        self.commuters[at_home] = self._commuters[self.fixed][rows]
        self._start = self.origin.copy()
        self._start[self.fixed] = at_home[np.searchsorted(commutes, key[self.fixed])]
        away = np.where(self.fixed, self._start + len(commutes), count + visits.searchsorted(key))
        self._pair = np.where(self.round_trip, away, self.destination)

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
        names = ("origin", "destination", "rate", "back", "states", "commuters")
        columns = map(self._column, names)
        for origin, destination, rate, back, states, commuters in zip(*columns, strict=True):
            row = {"from": origin, "to": destination, "rate": rate}
            if back is not None:
                row["return"] = back
            if commuters is not None:
                row["commuters"] = int(commuters)
            yield row | {"states": list(states)} if states else row

    def shares(self, population: np.ndarray) -> np.ndarray:
        """Return, by pair, the chance that a new resident of its city joins it."""
        count = len(self._cities)
        people = np.floor(np.broadcast_to(population, count) + 0.5)
        total = np.bincount(self.residence, self.commuters, count)
        self._refuse(
            self.fixed & (total > people.clip(0))[self.origin],
            lambda row: (
                f"{total[self.origin[row]]:,.0f} people commute from "
                f"{self._cities[self.origin[row]]!r}, but only {people[self.origin[row]]:,.0f} "
                "live there. Check that `from` is the home, that the counts are people and not "
                "trips, and the population."
            ),
        )
        people = np.where(total > 0, people, 1.0)
        return np.append(1 - total / people, (self.commuters / people[self.residence])[count:])

    def journeys(self, parameters: Parameters, shares: np.ndarray) -> tuple[Journey, ...]:
        """Return every way of travelling, grouped by the expression of its rate."""
        journeys = []
        for name, text, states, rows, weight in self._legs:
            with at(self.place(rows[0])):
                rate = parameters.rate(text)
            ends = self._start[rows], self._pair[rows]
            if name == "return":
                rate, ends = ex.relocate(rate, "home"), ends[::-1]
            else:
                rate = ex.times(parameters.built_in("mobility"), rate)
            journeys.append(Journey(name, *ends, weight, rate, states, rows))
        if self.fixed.any() and not self.round_trip.all():
            return tuple(part for whole in journeys for part in self._moving_house(whole, shares))
        return tuple(journeys)

    def _moving_house(self, journey: Journey, shares: np.ndarray) -> Iterator[Journey]:
        """Let commuters move house, and those who arrive become commuters.

        They move from work as from home. Otherwise they would leave less often than the rest,
        and their share would grow.
        """
        moves = ~self.round_trip[journey.route]
        people = tuple(state for state in journey.states if state in self._people)
        others = tuple(state for state in journey.states if state not in self._people)

        def part(legs: np.ndarray, **changes: Any) -> Iterator[Journey]:
            arrays = {k: v[legs] for k, v in vars(journey).items() if isinstance(v, np.ndarray)}
            if (new := replace(journey, **(arrays | changes))).states and len(new.route):
                yield new

        yield from part(~moves)
        yield from part(moves, states=others)
        legs, at_home = np.flatnonzero(moves), self.residence == self.location
        for sources, rate in (
            (at_home, journey.rate),
            (~at_home & (self.workplace >= 0), ex.relocate(journey.rate, "home")),
        ):
            first, source = self._pairs_of(journey.source[legs], sources)
            second, target = self._pairs_of(journey.target[legs[first]], at_home)
            each, ends = legs[first[second]], {"source": source[second], "target": target}
            weight = journey.weight[each] * shares[target]
            yield from part(each, **ends, weight=weight, rate=rate, states=people)

    def _pairs_of(self, cities: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs in a mask that live in each of `cities`, after the city's position."""
        pairs = np.flatnonzero(among)
        pairs = pairs[np.argsort(self.residence[pairs], kind="stable")]
        first, end = (self.residence[pairs].searchsorted(cities, s) for s in ("left", "right"))
        fix = "Use fewer routes with `commuters`, or fewer house moves."
        size = (end - first).sum() * len(self._states)
        limits.require(size, limits.CHANNELS, "ways for commuters to move house", fix)
        owner = np.repeat(np.arange(len(cities)), end - first)
        return owner, pairs[np.arange(len(owner)) + (end - np.cumsum(end - first))[owner]]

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
        key = 4 * key + 2 * self.fixed + self.round_trip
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

    def _check_commuters(self) -> None:
        given, fixed = self._commuters, self.fixed
        self._refuse(
            fixed & ~self.round_trip,
            lambda row: "`commuters` need a round trip. Give the route a `return`.",
        )
        self._refuse(
            fixed & (given != np.floor(given)),
            lambda row: f"commuters: {given[row]:g} is not a count. Use a whole number of people.",
        )
        self._refuse(
            fixed & (self._allowed & (self._vectors | self._reservoirs)).any(axis=1),
            lambda row: (
                "`commuters` are people, and `states` names a vector or a reservoir. Give that a "
                "route of its own, without `commuters`."
            ),
        )
        self._refuse(
            fixed & (given != self.commuters[self._start]),
            lambda row: (
                f"{self.place(int(np.argmax(self._start == self._start[row])))} has another number "
                "of `commuters` between the same cities. They are the same people, in other "
                "states, so give both routes one number."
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
