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

    A pair is a residence and a location that a round trip joins. Pair c is city c's residents
    at home, and the pairs away from home follow. Each array property has an entry a stratum.
    """

    def __init__(
        self, cities: tuple[str, ...], ages: tuple[str, ...], disease: Disease, routes: Routes
    ) -> None:
        self.cities, self.ages, self.disease = cities, ages, disease
        self.pair_residence, self.pair_location = routes.residence, routes.location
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
    ) -> int:
        """Return the number of a stratum from names; at home and youngest by default."""
        location = residence if location is None else location
        if (residence, location) not in self._pairs:
            for city in (residence, location):
                if city not in self.cities:
                    raise unknown("city", str(city), self.cities)
            raise ScenarioError(
                f"a resident of {residence!r} cannot be in {location!r}: no round trip joins them. "
                "Add a route with a `return`; its rate may be 0."
            )
        if age is not None and age not in self.ages:
            raise unknown("age group", str(age), self.ages)
        span = self.disease.span(state)
        if state not in self.disease.people and age not in (None, *self.ages[:1]):
            raise ScenarioError(f"{self.disease.species[state]} have no age. Leave it out.")
        if stage >= len(span):
            raise ScenarioError(f"{state!r} has no stage {stage + 1}. Use 1 to {len(span)}.")
        group = 0 if age is None else self.ages.index(age)
        return self.index(self._pairs[residence, location], group, span[stage])

    def describe(self, stratum: int) -> str:
        """Name a stratum in words."""
        state, stage = self.disease.compartments[self.compartment[stratum]]
        home, place = self.cities[self.residence[stratum]], self.cities[self.location[stratum]]
        words = f"{state} (stage {stage + 1})" if self.disease.stages[state] > 1 else state
        words += (
            f" aged {self.ages[self.age[stratum]]}" if self.ages and self.people[stratum] else ""
        )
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
    def _pairs(self) -> dict[tuple[str, str], int]:
        ends = zip(self.pair_residence, self.pair_location, strict=True)
        return {(self.cities[a], self.cities[b]): pair for pair, (a, b) in enumerate(ends)}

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
