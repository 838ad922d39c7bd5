"""Checks that only cases give rise to cases, and in proportion to their number, as R0 assumes.

Where `counts` is [..., stratum], they take a batch of disease-free states.
"""

from collections.abc import Iterator

import numpy as np

from abm import Scenario, ScenarioError
from abm.scenario import expression as ex
from odecheck.algebra.graphs import reachable
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.susceptibles import Susceptibles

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
    gains = field.infection | field.shedding
    before, after = (field.flows(x, time)[..., gains].sum(-1) for x in (counts, changed))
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
    """Yield each uninfected state that cases lead to, and whether a few in it bring cases."""
    scenario, strata = field.scenario, field.scenario.strata
    susceptible = Susceptibles(scenario, field)
    grid = counts.reshape(*counts.shape[:-1], -1, strata.shape[2])
    few = np.repeat(_SHARE * grid.sum(axis=-1), strata.shape[2], axis=-1)
    for state in _aftermath(scenario):
        inside = strata.within([state])
        others = counts * ~inside
        if (infects := _infects_more(field, others, others + few * inside, time)).any():
            yield state, infects & ~susceptible.strata[..., inside].any(axis=-1)


def _caused(scenario: Scenario) -> np.ndarray:
    """Say of each transition whether it depends on another state's count, as infection does."""
    reads = [
        {part.state for part in ex.walk(t.rate) if isinstance(part, ex.Count | ex.Among)}
        - {None, *t.sources, t.target}
        for t in scenario.disease.transitions
    ]
    return np.array([*map(bool, reads), False])


def _aftermath(scenario: Scenario) -> list[str]:
    """Return the uninfected states that infection can lead to."""
    transitions, caused = scenario.disease.transitions, _caused(scenario)
    found = {
        *scenario.infected,
        *(t.target for t, c in zip(transitions, caused, strict=False) if c),
    }
    while more := {t.target for t in transitions if found & {*t.sources}} - found:
        found |= more
    return [state for state in scenario.states if state in found - {*scenario.infected}]


def require_premises(
    field: MeanField, counts: np.ndarray, reached: np.ndarray, time: float = 0.0
) -> None:
    """Refuse a disease-free state at which the next-generation matrix would miss infections."""
    if jumps(field, counts, reached, time):
        raise no_slope(field.scenario)
    require_listed(field, counts, time)


def require_listed(
    field: MeanField, counts: np.ndarray, time: float = 0.0, held: bool = False
) -> None:
    """Refuse a state that brings cases but is not `infected`; with `held`, if anyone is in it."""
    scenario = field.scenario
    for state, infects in unlisted(field, counts, time):
        empty = held and not counts[scenario.strata.within([state])].any()
        if infects and not empty and _can_fill(field, counts, state, time):
            raise ScenarioError(
                f"{scenario.source}: people in {state!r} become or cause cases when there is no "
                "other case, so R0 would miss those. Add it to disease.infected."
            )


def _can_fill(field: MeanField, counts: np.ndarray, state: str, time: float) -> bool:
    """Say whether the way that infection leads to `state` is open at these values."""
    strata = field.scenario.strata
    used = (field.rates(counts + 1, time) != 0) & (field.target >= 0)
    start = strata.infected.copy()
    start[field.target[used & _caused(field.scenario)[field.transition]]] = True
    used &= field.source >= 0
    filled = reachable(field.source[used], field.target[used], start)
    return bool(filled[strata.within([state])].any())
