"""Who is where at time 0."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from abm import limits
from abm.errors import ScenarioError, at
from abm.scenario import schema
from abm.scenario.disease import SPECIES
from abm.scenario.parameters import Parameters, Values
from abm.scenario.strata import Strata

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


def age_shares(document: schema.Document, strata: Strata) -> np.ndarray:
    """Return the shares [state, age] at the start. What has no age is kept in the first group."""
    shares = np.array(document.ages.shares if document.ages else [1.0])
    aged = np.isin(strata.disease.states, strata.disease.people)[:, None]
    return np.where(aged, shares / shares.sum(), np.arange(len(shares)) == 0)


def initial_counts(
    document: schema.Document, parameters: Parameters, values: Values, strata: Strata
) -> np.ndarray:
    """Return the people in each stratum at time 0, at the scenario's scale."""
    table = _city_counts(document, parameters, values, strata)
    if document.start:
        amounts = listed(document.start, strata) * document.scale
        limits.require(amounts.sum(), limits.PEOPLE, "people", "Use fewer, or a smaller scale.")
        own = strata.residence * len(SPECIES) + strata.species
        if not strata.has_commuters:
            return apportion(amounts, own)
        group = strata.group * len(SPECIES) + strata.species
        _, first, group = np.unique(group, return_index=True, return_inverse=True)
        return apportion(amounts, group, apportion(np.bincount(group, amounts), own[first]))
    limits.require(table.sum() * document.scale, limits.PEOPLE, "people", "Use a smaller scale.")
    cities, states = table.shape
    first = [strata.disease.span(state)[0] for state in strata.disease.states]
    groups = np.arange(cities)[:, None] * len(SPECIES) + strata.species[first]
    whole = apportion(table.ravel() * document.scale, groups.ravel())
    amounts = whole.reshape(cities, states, 1) * age_shares(document, strata)
    aged = apportion(amounts.ravel(), np.repeat(np.arange(len(whole)), strata.shape[1]))
    counts = np.zeros(strata.shape, dtype=np.int64)
    counts[:cities, :, first] = aged.reshape(cities, states, -1).transpose(0, 2, 1)
    return counts.ravel()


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


def _city_counts(
    document: schema.Document, parameters: Parameters, values: Values, strata: Strata
) -> np.ndarray:
    """Return the people [city, state] that the cities' own tables give, at scale 1."""
    states = strata.disease.states
    table = np.zeros((len(document.cities), len(states)))
    formulas: dict[str, np.ndarray] = {}
    own, first = np.isin(states, strata.disease.people), states.index(strata.disease.living[0])

    def unrounded(written: str | float, city: int) -> float:
        if isinstance(written, str) and written not in formulas:
            every = values.evaluate(parameters.constant(written), city=np.arange(len(table)))
            formulas[written] = np.broadcast_to(every, len(table))
        return float(formulas[written][city] if isinstance(written, str) else written)

    def people(written: str | float, city: int) -> float:
        if isinstance(written, str):
            written = float(np.floor(unrounded(written, city) + 0.5))
        if not (written >= 0 and float(written).is_integer()):
            raise ScenarioError(f"{written:g} is not a count. Use a whole number of 0 or more.")
        limits.require(written, limits.PEOPLE, "people", "Use fewer.")
        return written

    for row, (name, city) in enumerate(document.cities.items()):
        with at(f"cities.{name}.population"):
            population = people(city.population, row)
        for state, written in city.initial.items():
            with at(f"cities.{name}.initial.{state}"):
                strata.disease.span(state)
                table[row, states.index(state)] = people(written, row)
        exact = np.zeros(len(states))
        for state, written in city.initial.items():
            exact[states.index(state)] = max(unrounded(written, row), 0)
        spare = unrounded(city.population, row) - exact[own].sum()
        rest = population - table[row, own].sum()
        # Shares that fit, or add up to one, must still do so when each has been rounded.
        if rest and (abs(spare) < 1e-6 or (rest < 0 < spare)):
            exact[first] += max(spare, 0)
            exact = exact[own]
            exact[exact.argmax()] += population - exact.sum()
            table[row, own] = apportion(np.maximum(exact, 0), np.zeros(len(exact), dtype=int))
        elif rest < 0 or (rest and states[first] in city.initial):
            raise ScenarioError(
                f"cities.{name}.initial: the counts add up to {population - rest:,.0f} people, but "
                f"the population is {population:,.0f}. Change one of them"
                + (f", or leave out {states[first]}, which takes the rest." if rest > 0 else ".")
                + _NOT_PEOPLE * bool(not own.all() or table[row].max() > population)
            )
        else:
            table[row, first] += rest
    return table
