"""Long persistence: the quasi-stationary distribution and extinction rate, by particles.

Copies of the epidemic advance together, and those that die out are replaced by copies of the
others (Fleming and Viot). At each step they are also resampled so that half are spread evenly over
the case counts below the mean, with weights that undo the choice (Huber and Kim's weighted
ensemble). Extinctions are then seen even at a rate that no plain run would ever meet.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from abm import estimates
from abm.engine.particles import advance
from abm.engine.seeds import choose_seed, derive, whole_number
from abm.errors import ScenarioError, positive
from abm.estimates import Estimate
from abm.progress import Progress, stages
from abm.scenario.arguments import ScenarioLike, as_scenario
from abm.scenario.scenario import Scenario
from odecheck.extinction import budget as budgets
from odecheck.extinction import outcomes, requirements
from odecheck.extinction.precision import relative_half_width, sample, skew_notes, skewed_mean
from odecheck.extinction.tables import estimates_frame
from odecheck.ode.meanfield import MeanField

STEPS_AN_INFECTION = 10
MOST_STEPS = 4000
SETTLING_INFECTIONS = 60
_BIN = 0.125  # in the square root of cases, whose noise is the same at every size
_MOST_BINS = 100


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Persistence(outcomes.Simulated):
    """An infection that has lasted long enough to forget its start.

    `rate` is its constant hazard of extinction, and `distribution` the chance of each number of
    cases. Intervals come from the spread between `repeats` independent groups of particles.
    If it is not `reliable`, the `notes` say why.
    """

    rate: Estimate
    mean_cases: Estimate
    distribution: pd.DataFrame
    repeats: int
    until: float
    reliable: bool

    @property
    def mean_time(self) -> Estimate:
        """The mean time to extinction from the quasi-stationary distribution."""
        ends = (self.rate.value, self.rate.high, self.rate.low)
        return Estimate(*(1 / end if end else math.inf for end in ends))

    def _table(self) -> pd.DataFrame:
        """Return the mean cases, the rate and the mean time, with intervals."""
        return estimates_frame(
            {
                "mean cases": self.mean_cases,
                "extinction rate": self.rate,
                "mean time to extinction": self.mean_time,
            }
        )


@dataclass(frozen=True)
class _Groups:
    """Each group's rate, its mean cases early and late in the measuring, and its histogram."""

    rate: np.ndarray
    halves: np.ndarray
    histogram: pd.DataFrame


def infection_length(scenario: Scenario) -> float:
    """Return a rough time for which a person stays infected, or the duration if that has no end."""
    field, infected = MeanField(scenario), np.append(scenario.strata.infected, False)
    counts = np.where(infected[:-1], 1.0, scenario.initial)
    ending = field.flows(counts, 0.0)[infected[field.source] & ~infected[field.target]].sum()
    return float(infected.sum() / ending) if ending > 0 else scenario.duration


def settling_time(scenario: Scenario) -> float:
    """Return the default time for which particles run."""
    return max(scenario.duration, SETTLING_INFECTIONS * infection_length(scenario))


def step_count(scenario: Scenario, until: float) -> int:
    """Return how often particles are resampled on their way to `until`: a multiple of 4."""
    wanted = STEPS_AN_INFECTION * until / infection_length(scenario)
    return 4 * math.ceil(np.clip(wanted, 100, MOST_STEPS) / 4)


def _resample(
    cases: np.ndarray, weight: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Choose the next particles [group, particle] from weights adding up to 1; give new weights."""
    groups, size = cases.shape
    group = np.arange(groups)[:, None]
    top = np.sqrt((weight * cases).sum(axis=1, keepdims=True))
    level = (np.minimum(np.sqrt(cases), top) / np.maximum(_BIN, top / _MOST_BINS)).astype(int)
    cell = group * (_MOST_BINS + 1) + level
    mass = np.bincount(cell.ravel(), weight.ravel(), groups * (_MOST_BINS + 1))
    occupied = (mass.reshape(groups, -1) > 0).sum(axis=1, keepdims=True)
    chance = (weight + weight / np.maximum(mass[cell], 1e-300) / occupied) / 2
    # Systematic draws along the order of cases keep each bin's share nearly exact.
    order = np.argsort(cases.astype(np.min_scalar_type(cases.max())), axis=1, kind="stable")
    steps = np.cumsum(np.take_along_axis(chance, order, axis=1), axis=1)
    marks = (np.arange(size) + rng.random((groups, 1))) / size
    drawn = np.searchsorted((group + steps / steps[:, -1:]).ravel(), group + marks, side="right")
    chosen = (group * size + order).ravel()[np.minimum(drawn, (group + 1) * size - 1)]
    fresh = weight.ravel()[chosen] / chance.ravel()[chosen]
    return chosen, fresh / fresh.sum(axis=1, keepdims=True)


def _run_groups(
    scenario: Scenario,
    groups: int,
    size: int,
    until: float,
    seed: int,
    workers: int | None,
    method: str,
    purse: budgets.Budget,
    progress: Progress,
) -> _Groups:
    """Advance groups of particles to `until`, measuring over the second half of that time."""
    quarter = step_count(scenario, until) // 4
    rng = np.random.default_rng(derive(seed, "resampling"))
    counts = np.broadcast_to(scenario.initial, (groups * size, scenario.strata.size))
    weight = np.full((groups, size), 1 / size)
    hazard, halves = np.zeros(groups), np.zeros((groups, 2))
    histogram = _Histogram(groups)
    most, spent = budgets.events_each(len(counts), purse.events), np.zeros(len(counts))
    for step, report in stages(progress, range(4 * quarter)):
        stopped = advance(
            scenario,
            counts,
            until=until / (4 * quarter),
            seed=derive(seed, step),
            low=0,
            max_events=most,
            progress=report,
            workers=workers,
            method=method,
        )
        counts, spent = stopped.counts, spent + stopped.events
        outcomes.require_finished(scenario, spent, most)
        purse.spend(stopped.events.sum())
        infected = outcomes.total_infected(scenario, counts).reshape(groups, size)
        cases = (counts @ scenario.strata.cases).reshape(groups, size)
        lost, weight = (weight * (infected == 0)).sum(axis=1), weight * (infected > 0)
        if not (kept := weight.sum(axis=1, keepdims=True)).all():
            raise ScenarioError(
                f"{scenario.source}: all {size:,} particles of a group died out in one step, so "
                "the infection hardly persists. Use more particles, or plain extinction times."
            )
        weight /= kept
        if step >= 2 * quarter:
            hazard += np.log1p(lost / kept[:, 0])
            halves[:, step // quarter - 2] += (weight * cases).sum(axis=1) / quarter
            histogram.add(cases, weight / (2 * quarter))
        chosen, weight = _resample(infected, weight, rng)
        counts = counts[chosen.ravel()]
    return _Groups(hazard / (until / 2), halves, histogram.to_frame())


class _Histogram:
    """Each group's weight at each number of cases, over a range that grows as needed."""

    def __init__(self, groups: int) -> None:
        self._table = np.zeros((0, groups))

    def add(self, cases: np.ndarray, weight: np.ndarray) -> None:
        if (short := cases.max() + 1 - len(self._table)) > 0:
            self._table = np.pad(self._table, ((0, short + len(self._table) // 8), (0, 0)))
        np.add.at(self._table, (cases, np.arange(len(cases))[:, None]), weight)

    def to_frame(self) -> pd.DataFrame:
        seen = np.flatnonzero(self._table.any(axis=1))
        return pd.DataFrame(self._table[seen], index=seen)


def _distribution(batches: list[_Groups]) -> pd.DataFrame:
    table = pd.concat([batch.histogram for batch in batches], axis=1).sort_index().fillna(0.0)
    share = table.to_numpy().mean(axis=1)
    half = estimates.student_half_width(table.to_numpy().std(axis=1, ddof=1), table.shape[1])
    factor = np.exp(half / share)
    ends = {"low": share / factor, "high": np.minimum(share * factor, 1.0)}
    return pd.DataFrame({"cases": table.index, "probability": share, **ends})


def _settling_notes(halves: np.ndarray) -> tuple[str, ...]:
    drift = estimates.mean(halves[:, 1] - halves[:, 0], confidence=0.999)
    if 0 in drift or abs(drift.value) < 0.002 * halves.mean():
        return ()
    early, late = halves.mean(axis=0)
    return (
        f"The particles had not settled: mean cases went from {early:.4g} to {late:.4g} while "
        "being measured, so these values are not quasi-stationary. Raise `until`.",
    )


def persistence(
    scenario: ScenarioLike,
    particles: int = 500,
    seed: int | None = None,
    until: float | None = None,
    workers: int | None = None,
    *,
    repeats: int = 20,
    precision: float | None = None,
    method: str = "exact",
    budget: float = budgets.EVENTS,
    progress: Progress | None = None,
) -> Persistence:
    """Estimate the quasi-stationary distribution of cases and the rate of extinction from it.

    The first half of the time to `until` is for settling. With `precision`, groups are added
    until the rate's interval is within that share of its value. The bias falls as 1 / particles.

    Args:
        scenario: The model.
        particles: The number in each group.
        seed: The root of the random numbers; chosen and recorded if None.
        until: The time to run for; by default the duration, or 60 infections if that is longer.
        workers: The number of threads, which does not change the result.
        repeats: The number of independent groups.
        precision: The widest interval wanted, as a share of the value.
        method: "exact", or "averaged" to leave out the trips of the uninfected; see `abm.simulate`.
        budget: The most events to simulate in all; past it the call is refused.
        progress: Called now and then with the groups done and their total.

    Returns:
        The `rate` of extinction, and the `distribution` and `mean_cases` of infected people.
    """
    scenario = as_scenario(scenario)
    requirements.require_cases(scenario)
    requirements.require_constant_rates(scenario, "a quasi-stationary distribution")
    requirements.require_clonable(scenario, "the particle method")
    size, root = whole_number(particles, "particles", 20), choose_seed(seed)
    end = settling_time(scenario) if until is None else positive("until", until)
    purse, label = budgets.Budget(scenario, budget), outcomes.event_by_event(scenario, method, end)

    def draw(span: range, report: Progress) -> _Groups:
        own = derive(root, "persistence", span.start)
        return _run_groups(scenario, len(span), size, end, own, workers, method, purse, report)

    def rates(batches: list[_Groups]) -> np.ndarray:
        return np.concatenate([batch.rate for batch in batches])

    batches, notes = sample(
        draw,
        lambda batches: relative_half_width(skewed_mean(rates(batches))),
        whole_number(repeats, "repeats", 5),
        precision,
        outcomes.groups_at_once(scenario, size),
        most=2000,
        progress=progress,
    )
    halves, rate = np.concatenate([batch.halves for batch in batches]), rates(batches)
    doubts = _settling_notes(halves) + skew_notes(rate)
    if not rate.any():
        doubts += ("No particle died out: the rate is too small to measure with this many.",)
    return Persistence(
        scenario=scenario,
        seed=root,
        method=method,
        notes=label + doubts + notes + requirements.import_notes(scenario),
        rate=skewed_mean(rate),
        mean_cases=estimates.mean(halves.mean(axis=1)),
        distribution=_distribution(batches),
        repeats=len(rate),
        until=end,
        reliable=not doubts,
    )
