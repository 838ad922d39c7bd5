"""Triggers by which each city changes its own parameters, which a kernel can follow in place.

Among many cities nearly every such action makes a new set of values, and building its channels
would cost far more than the run. But a rate seldom reads the parameters of more than one city. Its
numbers can then be looked up by that city's choice: a bit for each of these triggers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from abm.channels.table import NOBODY, Channels
from abm.engine.jit import inline
from abm.scenario import expression as ex
from abm.scenario import switches
from abm.scenario.scenario import Scenario

_MOST_TRIGGERS = 4  # the channels are built for every choice of them


class Choices(NamedTuple):
    """The `channels` under each choice, made in every city. Only their numbers differ."""

    channels: Sequence[Channels]
    switches: np.ndarray  # [city, trigger], or -1
    city: np.ndarray  # by channel: the one whose parameters it reads
    terms: np.ndarray  # the constants that differ, city by city
    first_term: np.ndarray
    constants: np.ndarray  # [choice, one of `terms`]


def local_switches(scenario: Scenario) -> np.ndarray:
    """Mark the switches whose parameters are read only where they are set, in any order."""
    rules = scenario.switches.rules
    local = (rules["city"] >= 0) & ~rules["moves"]
    numbers = np.unique(rules["intervention"][local])
    changed = {o.name for number in numbers for o in scenario.interventions[number].overrides}
    rates = [rule.rate for rule in scenario.disease.rules] + [way.rate for way in scenario.journeys]
    parts = (part for rate in rates for part in ex.walk(rate))
    afar = {part.name for part in parts if isinstance(part, ex.Parameter) and part.where != "city"}
    afar = afar.union(*map(ex.parameter_names, scenario.mixing.expressions))
    reached = changed & scenario.parameters.closure(afar)
    return local & (not (reached or scenario.switches.ordered or len(numbers) > _MOST_TRIGGERS))


def compare(scenario: Scenario, local: np.ndarray, built: Sequence[Channels]) -> Choices | None:
    """Say how the channels of the choices differ; None if that is in more than single numbers."""
    table, terms = built[0].table, built[0].terms
    shape = [name for name in table.dtype.names or () if name != "weight"]
    for other in built[1:]:
        alike = np.array_equal(table[shape], other.table[shape])
        alike &= np.array_equal(terms.table, other.terms.table)
        if not (alike and np.array_equal(terms.addends, other.terms.addends)):
            return None
    values = np.array([own.terms.values for own in built])
    found = np.flatnonzero((values != values[0]).any(axis=0))
    if np.isin(found, table["factor"]).any():  # kernels fold a constant factor into the weight
        return None
    found = found[np.argsort(terms.city[found], kind="stable")]
    rules = scenario.switches.rules[local]
    numbers, bit = np.unique(rules["intervention"], return_inverse=True)
    own = np.full((len(scenario.cities), len(numbers)), -1)
    own[rules["city"], bit] = np.flatnonzero(local)
    place = np.where(table["source"] == NOBODY, table["target"], table["source"])
    first = np.searchsorted(terms.city[found], np.arange(len(own) + 1))
    city = scenario.strata.location[place]
    return Choices(built, own, city, found, first, values[:, found].copy())


@inline
def choice_of(own: np.ndarray, states: np.ndarray) -> int:
    """Return the choice of a city that has these switches."""
    choice = 0
    for bit in range(len(own)):
        if own[bit] >= 0 and states[own[bit]].phase == switches.ACTIVE:
            choice |= 1 << bit
    return choice
