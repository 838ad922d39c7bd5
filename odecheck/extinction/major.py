"""When a run can be stopped as major: with so many dangerous cases that it would hardly die out.

An outbreak is major by its size, which `odecheck.epidemic.critical` sets. Stopping sooner saves
simulating the rest of it.

A case's danger is -log of the chance that its line stays minor, so dangers add. Only strata above
some danger are counted, and the threshold is set by the least of them. Dead ends and weak
spreaders, however many, then cannot make a minor outbreak look major.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from abm.scenario.scenario import Scenario
from odecheck.epidemic.major import definition, major_size
from odecheck.extinction.branching_process import ConstantBranching, at_own_start, solved
from odecheck.extinction.fate import Branching
from odecheck.reproduction.disease_free import from_dfe

RELAPSE = 1e-4  # the chance, in theory, that an outbreak called major would still die out
_UNSEEN = 1e-3  # the share of major outbreaks that may grow outside the counted strata
_GENERATIONS = 60


@dataclass(frozen=True, eq=False)
class Major:
    """A run is major with `size` infections, or `threshold` at once in the `counted` strata.

    It is minor once it has none in the strata that are `spreading`, and was never major.
    """

    scenario: Scenario
    threshold: float
    counted: np.ndarray
    spreading: np.ndarray
    size: float = math.inf

    def reached(self, counts: np.ndarray) -> np.ndarray:
        """Say whether `counts` [..., stratum] are those of a major outbreak."""
        return counts @ self.counted >= self.threshold

    def over(self, counts: np.ndarray) -> np.ndarray:
        """Say whether `counts` [..., stratum] leave nothing that can pass infection on."""
        return counts @ self.spreading == 0

    def __str__(self) -> str:
        if math.isinf(self.threshold):
            return definition(self.size) if self.size < math.inf else "No outbreak can be major."
        strata, which = self.scenario.strata, ""
        if not np.array_equal(self.counted, strata.cases):
            states = [self.scenario.states[k] for k in np.unique(strata.state[self.counted])]
            whole = np.array_equal(self.counted, strata.within(states))
            which = f", counting only {'' if whole else 'the more dangerous in '}"
            which += ", ".join(states)
        level = f"{self.threshold:,.0f} cases at once{which}"
        if math.isinf(self.size):
            return f"An outbreak is major once it has {level}."
        return f"{definition(self.size)} A run is stopped as bound for that with {level}."


def deciding_time(process: Branching) -> float:
    """Return a time by which nearly every outbreak has died out or taken off."""
    duration = process.scenario.duration
    if not isinstance(process, ConstantBranching):
        return process.start + duration
    growth = abs(process.generation.growth_rate)
    return process.start + max(duration, 25 / max(growth, 0.25 / duration))


def major_outbreak(process: Branching, start: Scenario) -> Major:
    """Find the rule for a major outbreak.

    Args:
        process: The scenario's branching process.
        start: Where the runs start: `process.scenario` itself, or cases put into its DFE.

    Returns:
        The rule. Pass its `threshold` and `counted` to `advance` as `high` and `cases`.
    """
    if not isinstance(process, ConstantBranching) or start.noisy:
        # Rates may yet turn against an outbreak, so it is sure only once it has the size.
        size, strata = major_size(process.scenario), start.strata
        threshold = size + start.initial @ strata.cases
        return Major(start, threshold, strata.cases, strata.infected, size)
    own_start = start is process.scenario
    rule = _rule(process, from_dfe(start) if own_start else start)
    if math.isinf(rule.threshold) and own_start and process.start_warning:
        # The DFE can have no major outbreak, but there may be one on the way to it.
        rule = _rule(solved(at_own_start(process.generation)), start)
    return replace(rule, size=major_size(start))


def _rule(process: ConstantBranching, start: Scenario) -> Major:
    """Set the threshold, which a small town may never reach."""
    strata, cases = start.strata, start.initial * start.strata.infected
    if process.probability(cases) == 1:
        return Major(start, math.inf, strata.cases, process.spreading)
    danger = -np.log1p(-np.minimum(process.outbreak, 0.999))
    mix = _mix(process, cases)
    counted = _counted(process, cases, danger, mix)
    sure = math.ceil(-math.log(RELAPSE) / danger[counted].min())
    return Major(start, float(max(sure, 2 * cases @ counted, 20)), counted, process.spreading)


def _mix(process: ConstantBranching, cases: np.ndarray) -> np.ndarray:
    """Return the shares of the infected by stratum, once an outbreak from `cases` is growing."""
    generation, mix = process.generation, 1e-12 * process.scenario.strata.infected
    if generation.endless.any():
        return mix
    born = cases[generation.infected].astype(float)
    for number in range(_GENERATIONS):
        time = generation.sojourn(born / (born.sum() or 1.0))
        if number >= _GENERATIONS - 12:  # whole cycles, where species take turns
            mix[generation.infected] += np.maximum(time, 0.0)
        born = generation.F @ time
    return mix


def _counted(
    process: ConstantBranching, cases: np.ndarray, danger: np.ndarray, mix: np.ndarray
) -> np.ndarray:
    """Choose the strata to count: people if they will do, and enough that no outbreak is missed."""
    strata, allowed = process.scenario.strata, _UNSEEN * (1 - process.probability(cases))
    hosts = strata.infected & ~strata.within(process.scenario.disease.reservoirs)
    for kind in (strata.cases, hosts, strata.infected):
        if not (able := kind & (danger > 0)).any():
            continue
        order = np.flatnonzero(able)[np.argsort(-danger[able])]
        # The threshold comes soonest where this is greatest. A wider count is simpler to state.
        speed = danger[order] * np.cumsum(mix[order])
        least = danger[order][speed >= speed.max() / 3].min()
        while True:
            counted = able & (danger >= least * (1 - 1e-6))
            if process.outbreak_outside(counted, cases) <= allowed:
                return counted
            if np.array_equal(counted, able):
                break
            least = min(least / 2, danger[able & ~counted].max())
    return danger > 0
