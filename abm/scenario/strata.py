"""The numbering of strata, which the agents and the ODE share."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from abm import limits
from abm.errors import ScenarioError, unknown
from abm.scenario.disease import SPECIES, Disease
from abm.scenario.routes import Routes


class Strata:
    """Strata numbered as a flattened array [pair, age, compartment].

    A pair is a group of a city's residents, and a location that they can reach. A group is the
    commuters to one `pair_workplace`, or the rest, for whom that is -1. It has the number of its
    pair at home, `pair_group`. Pair c is the rest of city c's residents at home, with all its
    vectors and reservoirs.

    A group's pair at home has its `pair_commuters`, and the `pair_share` of new residents that
    join it; both are 0 away from home. Each array property has an entry a stratum.
    """

    def __init__(
        self,
        cities: tuple[str, ...],
        ages: tuple[str, ...],
        disease: Disease,
        routes: Routes,
        population: np.ndarray,
    ) -> None:
        self.cities, self.ages, self.disease = cities, ages, disease
        self.pair_residence, self.pair_location = routes.residence, routes.location
        self.pair_workplace, self.pair_group = routes.workplace, routes.group
        self.pair_commuters, self.pair_share = routes.commuters, routes.shares(population)
        self.has_commuters = bool(routes.fixed.any())
        self.shape = (len(routes.residence), len(ages) or 1, len(disease.compartments))
        self.size = self.shape[0] * self.shape[1] * self.shape[2]
        limits.require(self.size, limits.STRATA, "strata", "Use fewer routes, ages or stages.")

    def index(self, pair: Any, age: Any, compartment: Any) -> Any:
        """Return the number of a stratum; the arguments may be arrays."""
        return (pair * self.shape[1] + age) * self.shape[2] + compartment

    def find(
        self,
        state: str,
        residence: str,
        location: str | None = None,
        age: str | None = None,
        stage: int = 0,
        commutes_to: str | None = None,
    ) -> int:
        """Return the number of a stratum from names; at home and youngest by default.

        `commutes_to` is "" for those who do not, and by default they do only if they must.
        """
        pair = self._pair(residence, residence if location is None else location, commutes_to)
        if age is not None and age not in self.ages:
            raise unknown("age group", str(age), self.ages)
        span = self.disease.span(state)
        if state not in self.disease.people and age not in (None, *self.ages[:1]):
            raise ScenarioError(f"{self.disease.species[state]} have no age. Leave it out.")
        if state not in self.disease.people and self.pair_workplace[pair] >= 0:
            raise ScenarioError(f"{self.disease.species[state]} do not commute. Keep them at home.")
        if stage >= len(span):
            raise ScenarioError(f"{state!r} has no stage {stage + 1}. Use 1 to {len(span)}.")
        group = 0 if age is None else self.ages.index(age)
        return self.index(pair, group, span[stage])

    def _pair(self, home: str, place: str, work: str | None) -> int:
        for option in ("", place) if work is None else (work,):
            if (home, place, option) in self._pairs:
                return self._pairs[home, place, option]
        for city in (home, place, work or home):
            if city not in self.cities:
                raise unknown("city", str(city), self.cities)
        if work and (home, home, work) not in self._pairs:
            raise ScenarioError(
                f"nobody commutes from {home!r} to {work!r}. Add a round trip with `commuters`."
            )
        if work or (home, place, place) in self._pairs:
            who = f"commutes to {work!r}" if work else "does not commute"
            raise ScenarioError(
                f"a resident of {home!r} who {who} cannot be in {place!r}. Change `commutes_to`."
            )
        raise ScenarioError(
            f"a resident of {home!r} cannot be in {place!r}: no round trip joins them. "
            "Add a route with a `return`; its rate may be 0."
        )

    def commutes_to(self, stratum: Any) -> str:
        """Name the city that a stratum's people commute to; "" if they do not."""
        return self.cities[work] if (work := self.workplace[stratum]) >= 0 else ""

    def joined_by(self, compartment: Any) -> np.ndarray:
        """Return the pairs that a new resident in a compartment can join."""
        if self.people[compartment]:
            return np.flatnonzero(self.pair_residence == self.pair_location)
        return np.arange(len(self.cities))

    def describe(self, stratum: int) -> str:
        """Name a stratum in words."""
        state, stage = self.disease.compartments[self.compartment[stratum]]
        home, place = self.cities[self.residence[stratum]], self.cities[self.location[stratum]]
        words = f"{state} (stage {stage + 1})" if self.disease.stages[state] > 1 else state
        words += (
            f" aged {self.ages[self.age[stratum]]}" if self.ages and self.people[stratum] else ""
        )
        if work := self.commutes_to(stratum):
            words += f" commuting to {work}" if home == place else " commuting"
            return f"{words} from {home}, {'at home' if home == place else f'in {place}'}"
        if home == place and self.share[stratum] < 1:
            return f"{words} in {place}, not commuting"
        return f"{words} in {place}" if home == place else f"{words} from {home} in {place}"

    def by_location(self, counts: np.ndarray) -> np.ndarray:
        """Sum [..., stratum] to [..., city, state] by where people are."""
        return self._sum(counts, self.location)

    def by_residence(self, counts: np.ndarray) -> np.ndarray:
        """Sum [..., stratum] to [..., city, state] by where people live."""
        return self._sum(counts, self.residence)

    def _sum(self, counts: np.ndarray, city: np.ndarray) -> np.ndarray:
        shape = (len(self.cities), len(self.disease.states))
        total = np.zeros(shape + counts.shape[:-1], dtype=counts.dtype)
        np.add.at(total, (city, self.state), np.moveaxis(counts, -1, 0))
        return np.moveaxis(total, (0, 1), (-2, -1))

    @cached_property
    def _pairs(self) -> dict[tuple[str, str, str], int]:
        names = (*self.cities, "")
        ends = zip(self.pair_residence, self.pair_location, self.pair_workplace, strict=True)
        return {(names[a], names[b], names[c]): pair for pair, (a, b, c) in enumerate(ends)}

    def _spread(self, values: Any, axis: int) -> np.ndarray:
        shape = [-1 if position == axis else 1 for position in range(3)]
        spread = np.broadcast_to(np.reshape(values, shape), self.shape).flatten()
        spread.flags.writeable = False
        return spread

    @cached_property
    def residence(self) -> np.ndarray:
        """The city where a stratum's people live."""
        return self._spread(self.pair_residence, 0)

    @cached_property
    def location(self) -> np.ndarray:
        """The city where they are."""
        return self._spread(self.pair_location, 0)

    @cached_property
    def workplace(self) -> np.ndarray:
        """The city that they commute to, or -1."""
        return self._spread(self.pair_workplace, 0)

    @cached_property
    def group(self) -> np.ndarray:
        """The pair that they are in when at home."""
        return self._spread(self.pair_group, 0)

    @cached_property
    def share(self) -> np.ndarray:
        """The chance that a new resident of their city, age and compartment is among them."""
        own = self._spread(np.arange(self.shape[0]) < len(self.cities), 0)
        return np.where(self.people, self._spread(self.pair_share, 0), own)

    @cached_property
    def age(self) -> np.ndarray:
        """Their age group."""
        return self._spread(range(self.shape[1]), 1)

    @cached_property
    def compartment(self) -> np.ndarray:
        """Their compartment: a stage of a state."""
        return self._spread(range(self.shape[2]), 2)

    @cached_property
    def state(self) -> np.ndarray:
        """Their state."""
        disease = self.disease
        return self._spread([disease.states.index(state) for state, _ in disease.compartments], 2)

    def within(self, states: Collection[str]) -> np.ndarray:
        """Return the mask of the strata in some states."""
        return self._spread([state in states for state, _ in self.disease.compartments], 2)

    @cached_property
    def infected(self) -> np.ndarray:
        """Whether they hold infection, in any species. It is extinct once all these are empty."""
        return self.within(self.disease.infected)

    @cached_property
    def cases(self) -> np.ndarray:
        """Whether they are infected people, who are the cases that results report."""
        return self.within(self.disease.cases)

    @cached_property
    def people(self) -> np.ndarray:
        """Whether they are people, living or dead, and not vectors or a reservoir."""
        return self.within(self.disease.people)

    @cached_property
    def living(self) -> np.ndarray:
        """Whether they count in N."""
        return self.within(self.disease.living)

    @cached_property
    def species(self) -> np.ndarray:
        """Their position in `SPECIES`."""
        disease = self.disease
        return self._spread([SPECIES.index(disease.species[s]) for s, _ in disease.compartments], 2)
