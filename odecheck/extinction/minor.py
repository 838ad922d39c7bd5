"""The simulated share of outbreaks that stay minor, to set beside the branching process."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from abm.engine.particles import advance
from abm.engine.seeds import choose_seed, whole_number
from abm.errors import ScenarioError, positive
from abm.estimates import Estimate, wilson
from abm.scenario.scenario import Scenario
from odecheck.extinction import outcomes, requirements
from odecheck.extinction.branching_process import Branching, at_own_start, branching, solved
from odecheck.extinction.precision import half_width, sample
from odecheck.extinction.result import Result, estimates_frame
from odecheck.extinction.trough import ode_cases
from odecheck.reproduction import disease_free

RELAPSE = 1e-4  # the chance, in theory, that an outbreak called major would still die out
MOST_RELAPSE = 0.02  # as far as that may rise to suit a small town


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MinorOutbreaks(Result):
    """Runs sorted into those that died out, those that reached `threshold` cases, and the rest.

    `times` has each run's time of extinction, and is infinite unless it was minor.
    """

    times: np.ndarray
    major: int
    threshold: float
    until: float

    @property
    def minor(self) -> int:
        """The number of runs that died out below the threshold."""
        return int(np.isfinite(self.times).sum())

    @property
    def undecided(self) -> int:
        """The number of runs that had done neither by `until`."""
        return len(self.times) - self.minor - self.major

    @property
    def share(self) -> Estimate:
        """The share that were minor. Wilson's interval is widened to allow for the undecided."""
        least = wilson(self.minor, len(self.times))
        most = wilson(self.minor + self.undecided, len(self.times))
        return Estimate(least.value, least.low, most.high)

    @property
    def rule(self) -> str:
        """How minor and major were told apart."""
        if math.isinf(self.threshold):
            return f"No outbreak can be major in theory, so runs went on to t = {self.until:.4g}."
        return f"An outbreak is major once it has {self.threshold:,.0f} cases at the same time."

    def to_frame(self) -> pd.DataFrame:
        """Return the share with its interval."""
        return estimates_frame({f"share of {len(self.times):,} runs that died out": self.share})


def deciding_time(process: Branching) -> float:
    """Return a time by which nearly every outbreak has died out or taken off."""
    duration, growth = process.scenario.duration, abs(process.generation.growth_rate)
    return max(duration, 25 / max(growth, 0.25 / duration))


def major_threshold(process: Branching, start: Scenario, until: float) -> tuple[float, bool]:
    """Return the cases at which an outbreak from `start` is major, and whether one can have them.

    That is the number from which the branching process would hardly ever die out. It is lowered
    towards half of the ODE's peak, which a small town's major outbreaks would otherwise miss, but
    never to where minor ones often reach it.
    """
    generation, cases = process.generation, start.initial * start.strata.infected
    if process.probability(cases) == 1:
        return math.inf, True
    chance, born = process.outbreak[generation.infected], cases[generation.infected].astype(float)
    weight = born * chance
    for _ in range(10):  # who the cases are in the first generations of lines that last
        time = generation.sojourn(born)
        weight += time * chance / (time.sum() or 1.0) * born.sum()
        born = generation.F @ time
    typical = -math.log1p(-min(weight @ chance / weight.sum(), 0.999))
    threshold = max(math.ceil(-math.log(RELAPSE) / typical), 2 * cases.sum(), 20)
    if start.initial.sum() * typical**2 > 10_000 * threshold:  # the peak grows as N (R0 - 1)^2
        return float(threshold), True
    room = math.ceil(ode_cases(start, until)["cases"].max() / 2)
    least = max(math.ceil(-math.log(MOST_RELAPSE) / typical), cases.sum() + 1)
    return float(max(min(threshold, room), least)), bool(least <= room)


def minor_outbreaks(
    scenario: Scenario,
    replicates: int = 1000,
    seed: int | None = None,
    until: float | None = None,
    workers: int | None = None,
    *,
    from_dfe: bool = True,
    threshold: int | None = None,
    precision: float | None = None,
) -> MinorOutbreaks:
    """Put the initial cases into the DFE, and run each replicate until it ends or takes off.

    Give a `threshold` of simultaneous cases to use your own rule; then no theory is needed, and
    rates may change with time. With `precision`, runs are added until the interval's half-width
    is within that.
    """
    cases, root = requirements.require_cases(scenario), choose_seed(seed)
    start = disease_free.from_dfe(scenario) if from_dfe else scenario
    notes = requirements.import_notes(scenario)
    if threshold is None:
        process = branching(scenario)
        end = deciding_time(process) if until is None else positive("until", until)
        settled = start if from_dfe else disease_free.from_dfe(scenario)
        level, separate = major_threshold(process, settled, end)
        if math.isinf(level) and not from_dfe and process.start_warning:
            # The DFE can have no major outbreak, but there may be one on the way to it.
            own, clear = major_threshold(solved(at_own_start(process.generation)), start, end)
            level = own if clear else level
        if not separate:
            notes += (
                "So few people hardly separate minor from major outbreaks: the ODE peaks below "
                f"twice the {level:,.0f} cases that make one major.",
            )
    elif (level := whole_number(threshold, "threshold", 1)) > cases:
        end = requirements.horizon(scenario, until)
    else:
        raise ScenarioError(
            f"the threshold {level} is not above the {cases} initial cases. Raise it."
        )

    def draw(span: range) -> tuple[np.ndarray, int]:
        stopped = advance(
            start,
            start.initial,
            n=len(span),
            until=end,
            seed=root,
            first_replicate=span.start,
            low=0,
            high=level,
            workers=workers,
        )
        left = outcomes.total_cases(start, stopped.counts)
        return np.where(left == 0, stopped.time, np.inf), int((left >= level).sum())

    def width(batches: list[tuple[np.ndarray, int]]) -> float:
        minor = np.isfinite(np.concatenate([times for times, _ in batches]))
        return half_width(wilson(int(minor.sum()), len(minor)))

    batches, missed = sample(draw, width, replicates, precision, outcomes.chunk_size(scenario))
    times, major = np.concatenate([times for times, _ in batches]), sum(n for _, n in batches)
    if undecided := int(np.isinf(times).sum()) - major:
        notes += (
            f"{undecided:,} runs had neither died out nor taken off by t = {end:.4g}. "
            "The interval allows for either fate.",
        )
    return MinorOutbreaks(
        scenario=start,
        seed=root,
        notes=notes + missed,
        times=times,
        major=major,
        threshold=level,
        until=end,
    )
