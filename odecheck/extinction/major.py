"""What makes an outbreak major: so many dangerous cases at once that it would hardly die out.

A case's danger is -log of the chance that its line stays minor, so dangers add. Only strata above
some danger are counted, and the threshold is set by the least of them. Dead ends and weak
spreaders, however many, then cannot make a minor outbreak look major.
"""

import math
from dataclasses import dataclass

import numpy as np

from abm.scenario.scenario import Scenario
from odecheck.extinction.branching_process import Branching, at_own_start, solved
from odecheck.extinction.course import peak
from odecheck.reproduction.disease_free import from_dfe

RELAPSE = 1e-4  # the chance, in theory, that an outbreak called major would still die out
MOST_RELAPSE = 0.02  # as far as that may rise to suit a small town
_UNSEEN = 1e-3  # the share of major outbreaks that may grow outside the counted strata
_GENERATIONS = 60


@dataclass(frozen=True, eq=False)
class Major:
    """A run is major once it has `threshold` infected at once in the strata that are `counted`.

    It is minor once it has none in the strata that are `spreading`, and was never major. `clear`
    is false if the town is too small to tell the two apart.
    """

    scenario: Scenario
    threshold: float
    counted: np.ndarray
    spreading: np.ndarray
    clear: bool = True

    def reached(self, counts: np.ndarray) -> np.ndarray:
        """Say whether `counts` [..., stratum] are those of a major outbreak."""
        return counts @ self.counted >= self.threshold

    def over(self, counts: np.ndarray) -> np.ndarray:
        """Say whether `counts` [..., stratum] leave nothing that can pass infection on."""
        return counts @ self.spreading == 0

    def __str__(self) -> str:
        if math.isinf(self.threshold):
            return "No outbreak can be major in theory."
        strata, which = self.scenario.strata, ""
        if not np.array_equal(self.counted, strata.cases):
            states = [self.scenario.states[k] for k in np.unique(strata.state[self.counted])]
            whole = np.array_equal(self.counted, strata.within(states))
            which = f", counting only {'' if whole else 'the more dangerous in '}"
            which += ", ".join(states)
        return f"An outbreak is major once it has {self.threshold:,.0f} cases at once{which}."


def deciding_time(process: Branching) -> float:
    """Return a time by which nearly every outbreak has died out or taken off."""
    duration, growth = process.scenario.duration, abs(process.generation.growth_rate)
    return max(duration, 25 / max(growth, 0.25 / duration))


def major_outbreak(process: Branching, start: Scenario, until: float) -> Major:
    """Find the rule for a major outbreak.

    Args:
        process: The scenario's branching process.
        start: Where the runs start: `process.scenario` itself, or cases put into its DFE.
        until: The time for which they run.

    Returns:
        The rule. Pass its `threshold` and `counted` to `advance` as `high` and `cases`.
    """
    own_start = start is process.scenario
    rule = _rule(process, from_dfe(start) if own_start else start, until)
    if math.isinf(rule.threshold) and own_start and process.start_warning:
        # The DFE can have no major outbreak, but there may be one on the way to it.
        own = _rule(solved(at_own_start(process.generation)), start, until)
        return own if own.clear else rule
    return rule


def _rule(process: Branching, start: Scenario, until: float) -> Major:
    """Set the threshold, lowering it towards half of the ODE's peak to suit a small town."""
    strata, cases = start.strata, start.initial * start.strata.infected
    if process.probability(cases) == 1:
        return Major(start, math.inf, strata.cases, process.spreading)
    danger = -np.log1p(-np.minimum(process.outbreak, 0.999))
    mix = _mix(process, cases)
    counted = _counted(process, cases, danger, mix)
    first, typical = int(cases @ counted), np.average(danger[counted], weights=mix[counted])
    threshold = max(math.ceil(-math.log(RELAPSE) / danger[counted].min()), 2 * first, 20)
    # Among people who are alike the peak grows as N (R0 - 1)^2, so a large town needs no ODE.
    alike = np.array_equal(counted, strata.infected) and len(start.infected) == 1
    if alike and start.initial @ strata.living * typical**2 > 10_000 * threshold:
        return Major(start, float(threshold), counted, process.spreading)
    share = strata.by_location(mix * counted) / np.maximum(strata.by_location(mix), 1e-300)
    least = max(math.ceil(-math.log(MOST_RELAPSE) / typical), first + 1)
    weights = share[strata.location, strata.state]
    room = math.ceil(peak(start, weights, until, enough=2 * max(threshold, least)) / 2)
    level = float(max(min(threshold, room), least))
    return Major(start, level, counted, process.spreading, least <= room)


def _mix(process: Branching, cases: np.ndarray) -> np.ndarray:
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
    process: Branching, cases: np.ndarray, danger: np.ndarray, mix: np.ndarray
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
