"""Checks that only cases give rise to cases, and in proportion to their number, as R0 assumes.

Where `counts` is [..., stratum], they take a batch of disease-free states.
"""

from collections.abc import Iterator

import numpy as np

from abm import Scenario, ScenarioError
from odecheck.algebra.graphs import reachable
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.disease_free import susceptible_state

TRACE = 1e-100  # of a case: enough to take a rate to its limit, and too little to infect anyone
_SHARE = 1e-6


def negligible(scenario: Scenario, counts: np.ndarray) -> np.ndarray:
    """Return the flow of infections that rounding could account for."""
    return 1e-11 * counts.sum(axis=-1) / scenario.duration


def no_slope(scenario: Scenario) -> ScenarioError:
    """Return the error for infection that is not proportional to the first cases."""
    return ScenarioError(
        f"{scenario.source}: a rate has no finite slope as the cases go to 0, as with sqrt(I), "
        "I ^ 0.97, or I / N where only cases go, so R0 is not defined. Make infection "
        "proportional to cases near 0."
    )


def _infects_more(
    field: MeanField, counts: np.ndarray, changed: np.ndarray, time: float
) -> np.ndarray:
    """Say whether infections rise by far more than a small change could alter the imports."""
    before, after = (field.flows(x, time)[..., field.infection].sum(-1) for x in (counts, changed))
    return after > before * (1 + 100 * _SHARE) + negligible(field.scenario, counts)


def jumps(
    field: MeanField, counts: np.ndarray, reached: np.ndarray, time: float = 0.0
) -> np.ndarray:
    """Say whether a mere trace of cases, in the infected strata that are `reached`, infects."""
    seeded = np.array(counts, dtype=float)
    seeded[..., field.scenario.strata.infected] = TRACE * reached
    return _infects_more(field, counts, seeded, time)


def unlisted(
    field: MeanField, counts: np.ndarray, time: float = 0.0
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each empty uninfected state, and whether moving susceptibles into it brings cases."""
    scenario, shape = field.scenario, (*counts.shape[:-1], *field.scenario.strata.shape)
    first = susceptible_state(scenario)
    source = list(scenario.disease.span(first))
    for state in (name for name in scenario.states if name not in (first, *scenario.infected)):
        target = list(scenario.disease.span(state))
        empty = ~counts.reshape(shape)[..., target].any(axis=(-3, -2, -1))
        if empty.any():
            moved = np.array(counts, dtype=float).reshape(shape)
            moved[..., target] += _SHARE * moved[..., source].sum(-1, keepdims=True) / len(target)
            moved[..., source] *= 1 - _SHARE
            yield state, empty & _infects_more(field, counts, moved.reshape(counts.shape), time)


def require_premises(
    field: MeanField, counts: np.ndarray, reached: np.ndarray, time: float = 0.0
) -> None:
    """Refuse a disease-free state at which the next-generation matrix would miss infections."""
    scenario = field.scenario
    if jumps(field, counts, reached, time):
        raise no_slope(scenario)
    for state, infects in unlisted(field, counts, time):
        if infects and _can_fill(field, counts, state, time):
            raise ScenarioError(
                f"{scenario.source}: people in {state!r} become or cause cases when there is no "
                "other case, so R0 would miss those. Add it to disease.infected."
            )


def _can_fill(field: MeanField, counts: np.ndarray, state: str, time: float) -> bool:
    strata = field.scenario.strata
    used = (field.rates(counts + 1, time) != 0) & (field.target >= 0)
    outside = strata.size  # the source of births
    source = np.where(field.source < 0, outside, field.source)
    start = np.append((counts > 0) | strata.infected, True)
    filled = reachable(source[used], field.target[used], start)[:outside]
    return bool(filled[strata.state == field.scenario.states.index(state)].any())
