"""What an intervention reads: counts summed over some cities, and comparisons between them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from abm.errors import ScenarioError, quoted
from abm.scenario import expression as ex
from abm.scenario.expression import Expression
from abm.scenario.parameters import Parameters, Values
from abm.scenario.strata import Strata

if TYPE_CHECKING:
    from scipy import sparse

INFECTIONS = "(infections)"  # as the state of a count; no user's name has brackets
Groups = tuple[tuple[int, ...], ...]


class Comparison(NamedTuple):
    """`above >= below`, or `above > below` if it is `strict`."""

    above: Expression
    below: Expression
    strict: bool


@dataclass(frozen=True, eq=False)
class Gauge:
    """The `counts` and `constants` that some expressions read, in each of some `groups` of cities.

    A count is of a state, of the living (None) or of `INFECTIONS`. Each constant is an array with
    an entry for each group.
    """

    strata: Strata
    scale: float
    groups: Groups
    counts: tuple[str | None, ...]
    constants: Mapping[str, np.ndarray]

    @cached_property
    def members(self) -> "sparse.csr_array":
        """The matrix that adds up the totals [group, count], flattened.

        Its columns are the strata, and then the infections so far in each city.
        """
        from scipy import sparse

        strata, cities = self.strata, len(self.strata.cities)
        group = np.full(cities, -1)
        for number, own in enumerate(self.groups):
            group[list(own)] = number
        group = np.append(group[strata.location], group)
        rows, columns = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)]
        for number, state in enumerate(self.counts):
            people = strata.within(strata.disease.counted(state))
            read = np.append(people, np.full(cities, state == INFECTIONS)) & (group >= 0)
            rows.append(group[read] * len(self.counts) + number)
            columns.append(np.flatnonzero(read))
        places = np.concatenate(rows), np.concatenate(columns)
        shape = (len(self.groups) * len(self.counts), len(group))
        return sparse.csr_array((np.ones(len(places[0])), places), shape=shape)

    def rows(self, group: int) -> "sparse.csr_array":
        """Return the rows of `members` for one group."""
        return self.members[group * len(self.counts) : (group + 1) * len(self.counts)]

    def value(self, node: Expression, totals: Any, group: Any, time: Any = 0.0) -> np.ndarray:
        """Work out an expression from the `totals` [..., count] of a group, or of several."""

        def leaf(part: Expression) -> Any:
            if isinstance(part, ex.Count):
                return totals[..., self.counts.index(part.state)] / self.scale
            if isinstance(part, ex.Parameter):
                return self.constants[part.name][group]
            return ex.clock(part, time, leaf)

        return np.asarray(ex.evaluate(node, leaf), dtype=float)


class Gauges:
    """Parses what interventions read, and keeps it in `formulas`."""

    def __init__(
        self, parameters: Parameters, values: Values, strata: Strata, scale: float
    ) -> None:
        self._parameters, self._values, self._strata = parameters, values, strata
        self._scale, names = scale, parameters.names
        self._free = "infections" not in (*names.states, *names.parameters, *names.series)
        self._names = replace(names, states=[*names.states, *["infections"] * self._free])
        self.formulas: list[Expression] = []

    def formula(self, text: str | float) -> Expression:
        """Parse an expression of counts, `infections`, time and parameters."""
        node = self._parameters.rate(text, self._names)
        if noise := ex.noise_names(node):
            raise ScenarioError(
                f"{quoted(text)} holds the noise {min(noise)!r}, which only a rate can. "
                "Leave it out here."
            )
        for part in ex.walk(node):
            placed = isinstance(part, ex.Parameter) and part.where != "city"
            if placed or isinstance(part, ex.Mix | ex.Contacts | ex.Among):
                raise ScenarioError(
                    f"{quoted(text)} uses mix(), contacts(), among(), home. or other., which only "
                    "a rate can. Use plain counts, such as I / N."
                )
        if self._free:
            written, meant = ex.Count("infections"), ex.Count(INFECTIONS)
            node = ex.rewrite(node, lambda part: meant if part == written else part)
        self.formulas.append(node)
        return node

    def comparison(self, text: str) -> Comparison:
        """Parse a comparison between two expressions of counts."""
        parts = re.split(r"([<>=!]+)", text)
        if len(parts) != 3 or parts[1] not in ("<", "<=", ">", ">="):
            fix = "Write one such as 'I >= 20', with <, <=, > or >=."
            if len(parts) > 3:
                fix = "For two at once, write one such as 'min(I - 20, 100 - I) >= 0'."
            elif parts[1:2] in (["="], ["=="], ["!="]):
                fix = "Counts can jump past a value, so use <, <=, > or >=, as in 'I < 1'."
            raise ScenarioError(f"cannot read {quoted(text)} as one comparison. {fix}")
        sides = [self.formula(side.strip()) for side in parts[::2]]
        if any(map(ex.is_timed, sides)):
            raise ScenarioError(
                f"{quoted(text)} changes with time. Compare counts, and give times as `at` and "
                "`until`."
            )
        if all(map(ex.is_constant, sides)):
            raise ScenarioError(
                f"{quoted(text)} counts nobody, so it never changes. Use a state, N or infections."
            )
        above, below = sides if ">" in parts[1] else sides[::-1]
        return Comparison(above, below, "=" not in parts[1])

    def gauge(self, nodes: Sequence[Expression], groups: Groups) -> Gauge:
        """Return what some formulas read in each group of cities."""
        parts = [part for node in nodes for part in ex.walk(node)]
        counts = dict.fromkeys(part.state for part in parts if isinstance(part, ex.Count))
        names = sorted({part.name for part in parts if isinstance(part, ex.Parameter)})
        constants = {name: self._constant(name, groups) for name in names}
        return Gauge(self._strata, self._scale, groups, tuple(counts), constants)

    def _constant(self, name: str, groups: Groups) -> np.ndarray:
        array, shown = self._values[name], name.partition("(")[0]
        if array.size > len(array):
            raise ScenarioError(
                f"{shown!r} varies by age or by home, and the counts here are of everyone. "
                "Use a parameter that does not."
            )
        by_city = np.broadcast_to(array.ravel(), len(self._strata.cities))
        found = [by_city[list(group)] for group in groups]
        if not all(np.isfinite(own).all() for own in found):
            raise ScenarioError(f"{shown!r} is not finite. Check it for a division by 0.")
        if name == "population":
            return np.array([own.sum() for own in found])
        if any(own.min() < own.max() for own in found):
            raise ScenarioError(
                f"{shown!r} differs among the cities that are counted together. Give it one "
                "value, or add `each_city = true`."
            )
        return np.array([own[0] for own in found])
