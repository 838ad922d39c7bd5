"""Channels: each moves one person, at a rate of weight x slot x factor."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm import limits
from abm.channels import terms as op
from abm.channels.lowering import Lowering
from abm.channels.terms import Terms
from abm.errors import at
from abm.scenario.disease import Rule
from abm.scenario.parameters import Values
from abm.scenario.routes import Journey
from abm.scenario.scenario import Scenario

NOBODY = -1

CHANNEL = np.dtype(
    [
        ("weight", "f8"),
        ("slot", "u4"),  # the term that counts who can take it; the constant 1 for a birth
        ("factor", "u4"),  # the term for the rest of the rate
        ("source", "i4"),
        ("target", "i4"),
        ("tally", "i4"),  # see `Tallies`
        ("cause", "u4"),  # see `causes`
        ("infected", "i1"),  # the change in the number infected, of any species
        ("cases", "i1"),  # and in the number of cases
        ("newborn", "?"),
        ("infection", "?"),  # of a person or a vector
        ("shedding", "?"),
    ],
    align=True,
)


def causes(scenario: Scenario) -> tuple[Rule | Journey, ...]:
    """Return the rules and journeys, in the order that a channel's `cause` numbers them."""
    return (*scenario.disease.rules, *scenario.journeys)


class Tallies:
    """The running totals of events, as [city, kind], flattened.

    There is a kind for each transition, and then one more for each `*` transition that infects
    only some of its sources, which counts those infections apart.
    """

    def __init__(self, scenario: Scenario) -> None:
        rules = [rule for rule in scenario.disease.rules if rule.transition is not None]
        self._transitions = len(scenario.transitions)
        plain = {rule.transition for rule in rules if not rule.infection}
        infectious = sorted({rule.transition or 0 for rule in rules if rule.infection})
        self._split = [number for number in infectious if number in plain]
        kinds = {number: number for number in infectious}
        kinds |= {number: self._transitions + k for k, number in enumerate(self._split)}
        reported = {rule.transition for rule in rules if rule.reported}
        self._of_people = [kind for number, kind in kinds.items() if number in reported]
        self._of_vectors = [kind for number, kind in kinds.items() if number not in reported]
        self.shape = (len(scenario.cities), self._transitions + len(self._split))
        self.size = self.shape[0] * self.shape[1]

    def index(self, rule: Rule, city: np.ndarray) -> Any:
        """Return the tally for a rule's events in each city."""
        if (kind := rule.transition) is None:
            return NOBODY
        if rule.infection and kind in self._split:
            kind = self._transitions + self._split.index(kind)
        return city * self.shape[1] + kind

    def incidence(self, tallies: np.ndarray) -> np.ndarray:
        """Turn [..., tally] into [..., city, transition]."""
        table = tallies.reshape(tallies.shape[:-1] + self.shape)
        if not self._split:
            return table
        merged = table[..., : self._transitions].copy()
        merged[..., self._split] += table[..., self._transitions :]
        return merged

    def infections(self, tallies: np.ndarray) -> np.ndarray:
        """Turn [..., tally] into new infections of people [..., city]."""
        return self._total(tallies, self._of_people)

    def reported(self) -> np.ndarray:
        """Return the tallies [city, kind] that add up to `infections`."""
        return np.arange(self.size).reshape(self.shape)[:, self._of_people]

    def vector_infections(self, tallies: np.ndarray) -> np.ndarray:
        """Turn [..., tally] into new infections of vectors [..., city]."""
        return self._total(tallies, self._of_vectors)

    def _total(self, tallies: np.ndarray, kinds: list[int]) -> np.ndarray:
        return tallies.reshape(tallies.shape[:-1] + self.shape)[..., kinds].sum(axis=-1)


@dataclass(frozen=True)
class Channels:
    """Every channel at one set of parameter values, sorted by factor and then by slot."""

    table: np.ndarray
    terms: Terms
    infected: np.ndarray
    cases: np.ndarray
    cities: int
    tallies: int


def build_channels(
    scenario: Scenario, values: Values, frozen: bool = False, cases: np.ndarray | None = None
) -> Channels:
    """Lay out a scenario's channels.

    With `frozen`, the uninfected stay as they are, and infections are tallied but move nobody;
    shedding still fills a reservoir. `cases` marks the strata to count as cases, if those are not
    the infected people.
    """
    strata, tallies = scenario.strata, Tallies(scenario)
    pairs, ages, compartments = strata.shape
    legs = sum(len(journey.source) for journey in scenario.journeys)
    count = pairs * len(scenario.disease.rules) + legs * compartments
    with at(scenario.source):
        limits.require(count * ages, limits.CHANNELS, "channels", "Use fewer routes or stages.")
        lowering = Lowering(scenario, values)
        parts = [np.zeros(0, CHANNEL)]
        for number, cause in enumerate(causes(scenario)):
            if isinstance(cause, Rule):
                new = [_rule_channels(cause, scenario, lowering, tallies)]
            else:
                new = list(_journey_channels(cause, scenario, lowering))
            for part in new:
                part["cause"] = number
            parts += new
    table = np.concatenate(parts, dtype=CHANNEL)
    infected = np.append(strata.infected, False)  # NOBODY reads the last entry
    cases = np.append(strata.cases if cases is None else cases, False)
    if frozen:
        table = table[table["infection"] | table["shedding"] | infected[table["source"]]]
        table["source"][~infected[table["source"]]] = NOBODY
        table["target"][table["infection"] | ~infected[table["target"]]] = NOBODY
    for name, mask in (("infected", infected), ("cases", cases)):
        table[name] = mask[table["target"]].astype(int) - mask[table["source"]]
    terms = lowering.finish()
    table = table[np.lexsort((table["slot"], table["factor"], terms.city[table["factor"]]))]
    return Channels(table, terms, infected[:-1], cases[:-1], len(scenario.cities), tallies.size)


def _channels(**fields: Any) -> np.ndarray:
    table = np.zeros(np.broadcast_shapes(*map(np.shape, fields.values())), CHANNEL)
    for name, value in fields.items():
        table[name] = value
    return table.ravel()


def _rule_channels(
    rule: Rule, scenario: Scenario, lowering: Lowering, tallies: Tallies
) -> np.ndarray:
    strata = scenario.strata
    pairs, ages, _ = strata.shape
    if rule.source is not None and not strata.people[strata.index(0, 0, rule.source)]:
        ages = 1  # what has no age is kept in the first group
    older, newborn = rule.kind == "ageing", rule.kind in ("birth", "replace")
    if rule.source is None:
        pair = strata.joined_by(rule.target)[:, None]
        age = 0 * pair
    else:
        pair, age = np.indices((pairs, ages - older))
    weight, factor = lowering.split(rule.rate, pair, age, rule.infection or rule.shedding)
    if rule.source is None:
        share = strata.share[strata.index(pair, age, rule.target)]
        source, slot, weight = NOBODY, lowering.one, weight * scenario.scale * share
    else:
        source = slot = strata.index(pair, age, rule.source)
        if rule.reported and not newborn and "susceptibility" in scenario.traits:
            slot = source + op.SUSCEPTIBILITY * strata.size
    if rule.target is None:
        target = NOBODY
    elif newborn:
        target = strata.index(strata.pair_group[pair], 0, rule.target)
    else:
        target = strata.index(pair, age + older, rule.target)
    return _channels(
        weight=weight,
        slot=slot,
        factor=factor,
        source=source,
        target=target,
        tally=tallies.index(rule, strata.pair_location[pair]),
        newborn=newborn,
        infection=rule.infection,
        shedding=rule.shedding,
    )


def _journey_channels(
    journey: Journey, scenario: Scenario, lowering: Lowering
) -> Iterator[np.ndarray]:
    strata = scenario.strata
    row, age = np.indices((len(journey.source), strata.shape[1]))
    weight, factor = lowering.split(journey.rate, journey.source[row], age, transmits=False)
    for state in journey.states:
        for compartment in scenario.disease.span(state):
            source = strata.index(journey.source[row], age, compartment)
            yield _channels(
                weight=weight * journey.weight[row],
                slot=source,
                factor=factor,
                source=source,
                target=strata.index(journey.target[row], age, compartment),
                tally=NOBODY,
            )
