"""People who change state, arrive or leave all at once."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from abm import limits
from abm.errors import RateError, ScenarioError, quoted
from abm.scenario import expression as ex
from abm.scenario.gauges import INFECTIONS, Gauge, Groups
from abm.scenario.strata import Strata

OUTSIDE = -1  # the source of those who arrive, and the target of those who leave
TOLERATED = 1e-9  # by which a size may be out of its range, for rounding


class Size(NamedTuple):
    """A `key`, "count" or "fraction", that is worked out when the move is made."""

    key: str
    text: str
    node: ex.Expression
    gauge: Gauge
    group: int

    @property
    def most(self) -> float:
        """The largest value that can be used."""
        return 1.0 if self.key == "fraction" else limits.PEOPLE / self.gauge.scale


@dataclass(frozen=True)
class Move:
    """People go from strata `source` to the matching `target`, all at once.

    Either each goes with chance `fraction`, or `count` of them in all (already scaled, and so
    perhaps not whole), drawn evenly, and everyone if there are fewer. Those who arrive are dealt
    out by `shares`. While there is a `size`, both are None: `sized` fills one in.

    It belongs to the intervention `number`, and makes cases of others if `infection`.
    """

    name: str
    source: np.ndarray
    target: np.ndarray
    fraction: Any
    count: Any
    infection: bool
    number: int = 0
    shares: np.ndarray | None = None
    size: Size | None = None

    @property
    def arrives(self) -> bool:
        """Whether every source is `OUTSIDE`."""
        return self.shares is not None

    @property
    def leaves(self) -> bool:
        """Whether every target is `OUTSIDE`."""
        return self.name.endswith("->")

    @property
    def reads_counts(self) -> bool:
        """Whether `sized` needs the totals."""
        return bool(self.size and self.size.gauge.counts)

    @property
    def reads_infections(self) -> bool:
        """Whether its size depends on the past, and not only on who is there."""
        return bool(self.size and INFECTIONS in self.size.gauge.counts)

    def sized(self, time: float, totals: Any = None, needed: Any = True) -> "Move":
        """Return the move as it is made at `time`, when its gauge's rows add up to `totals`.

        With arrays by run, its size is one too. That is 0 where it is not `needed`, as when there
        is nobody to move. Raises `RateError` for a size that cannot be used.
        """
        if self.size is None:
            return self
        key, _, node, gauge, group = self.size
        value, most = np.where(needed, gauge.value(node, totals, group, time), 0.0), self.size.most
        for wrong in value[~((value >= -TOLERATED) & (value <= most + TOLERATED))][:1]:
            raise self.fault(wrong, time)
        value = value.clip(0, most) * (gauge.scale if key == "count" else 1)
        found: dict[str, Any] = {key: value if value.ndim else float(value)}
        return replace(self, size=None, **found)

    def fault(self, value: float, time: float, run: str = "") -> RateError:
        """Return the error for a `size` whose value cannot be used."""
        assert self.size
        key, text, _, gauge, group = self.size
        fix = "from 0 to 1, as with min(1, max(0, ...))"
        fix = fix if key == "fraction" else "finite and at 0 or more, as with max(0, ...)"
        city = f" in {gauge.strata.cities[gauge.groups[group][0]]}" * (len(gauge.groups) > 1)
        return RateError(
            f"interventions #{self.number + 1}: {key}: {quoted(text)} is {value:.4g}{city} at "
            f"t = {time:.5g}{run}. Keep it {fix}."
        )


def lay_out(
    text: str,
    number: int,
    groups: Groups,
    ages: tuple[int, ...] | None,
    strata: Strata,
    initial: np.ndarray,
) -> list[Move]:
    """Return a move, still without a size, for each group of cities."""
    disease = strata.disease
    ends = [end.strip() for end in text.split("->")]
    if len(ends) != 2 or ends[0] == ends[1]:
        raise ScenarioError(
            f"cannot read the move {quoted(text)}. Write 'S -> V', or '-> I' or 'S ->' for people "
            "who arrive or leave."
        )
    old, new = (disease.span(end) if end else None for end in ends)
    state = ends[0] or ends[1]
    if old and new:
        disease.require_one_species(*ends)
    if ages is not None and state not in disease.people:
        raise ScenarioError(f"{disease.species[state]} have no age. Remove `ages`.")
    if old:
        chosen = np.isin(strata.compartment, old)
    else:
        chosen = strata.compartment == disease.span(state)[0]
        chosen &= (strata.share > 0) & (strata.people | (strata.age == 0))
    if ages is not None:
        chosen &= np.isin(strata.age, ages)
    group = np.full(len(strata.cities), -1)
    for position, cities in enumerate(groups):
        group[list(cities)] = position
    found = np.flatnonzero(chosen & (group[strata.location] >= 0))
    found = found[np.argsort(group[strata.location[found]], kind="stable")]
    parts = np.split(found, group[strata.location[found]].searchsorted(range(1, len(groups))))
    age = strata.age * (state in disease.people)
    sizes = np.zeros((len(strata.cities), strata.shape[1]))
    if not old:
        np.add.at(sizes, (strata.residence, age), initial * strata.living)
    name = " -> ".join(ends).strip()
    infection = ends[1] in disease.infected and ends[0] not in disease.infected
    moves = []
    for own in parts:
        outside, shares = np.full(len(own), OUTSIDE), None
        if not old:
            shares = sizes[strata.residence[own], age[own]]
            shares = (shares if shares.any() else 1.0) * strata.share[own]
            shares = shares / shares.sum()
        target = own - strata.compartment[own] + new[0] if new else outside
        source = own if old else outside
        moves.append(Move(name, source, target, None, None, infection, number, shares))
    return moves


def fixed(move: Move, key: str, text: str | float, value: float, scale: float) -> Move:
    """Return a move with a size that is known from the start."""
    if not 0 <= value < math.inf:
        raise ScenarioError(f"{key}: {quoted(text)} cannot be used. Give a number of 0 or more.")
    if key == "fraction":
        if value > 1:
            raise ScenarioError(f"fraction: {value:g} is over 1. Use a share, such as 0.8.")
        return replace(move, fraction=value)
    if not isinstance(text, str) and not value.is_integer():
        raise ScenarioError(f"count: {value:g} is not whole. For a share use `fraction`.")
    return replace(move, count=min(math.floor(value + 0.5) * scale, limits.PEOPLE))
