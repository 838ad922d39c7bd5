"""The simulated share of outbreaks that stay minor, to set beside the branching process."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from abm.engine.particles import advance
from abm.engine.seeds import choose_seed, whole_number
from abm.errors import ScenarioError, positive
from abm.estimates import Estimate, wilson
from abm.progress import Progress
from abm.scenario.arguments import ScenarioLike, as_scenario
from abm.scenario.scenario import Scenario
from odecheck.epidemic.major import Split, blurred
from odecheck.extinction import budget as budgets
from odecheck.extinction import outcomes, requirements
from odecheck.extinction.branching_process import branching
from odecheck.extinction.major import Major, deciding_time, major_outbreak
from odecheck.extinction.precision import half_width, sample
from odecheck.extinction.tables import estimates_frame
from odecheck.reproduction import disease_free

_PATIENCE = (1, 8, 64)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MinorOutbreaks(outcomes.Simulated):
    """Runs sorted into those that died out, those that were major, and the rest.

    `times` has each run's time of extinction, and is infinite unless it was minor and left no
    case. `lingering` runs were minor too, but ended with cases that can infect nobody.
    """

    times: np.ndarray
    major: int
    lingering: int
    definition: Major
    until: float

    @property
    def threshold(self) -> float:
        """The number of counted cases at once at which a run is stopped as major."""
        return self.definition.threshold

    @property
    def minor(self) -> int:
        """The number of runs in which transmission ended without a major outbreak."""
        return int(np.isfinite(self.times).sum()) + self.lingering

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
            return f"{self.definition} None is in theory, so runs went on to t = {self.until:.4g}."
        return str(self.definition)

    def _table(self) -> pd.DataFrame:
        """Return the share with its interval."""
        return estimates_frame({f"share of {len(self.times):,} runs that died out": self.share})


def minor_outbreaks(
    scenario: ScenarioLike,
    replicates: int = 1000,
    seed: int | None = None,
    until: float | None = None,
    workers: int | None = None,
    *,
    start: float = 0.0,
    from_dfe: bool = True,
    threshold: int | None = None,
    precision: float | None = None,
    method: str = "exact",
    budget: float = budgets.EVENTS,
    progress: Progress | None = None,
) -> MinorOutbreaks:
    """Put the initial cases into the DFE, and run each replicate until it ends or takes off.

    An outbreak is major as in `odecheck.major_outbreaks`, but a run is stopped as soon as it has
    enough cases that can pass infection on to be sure of that; see the result's `rule`.

    Args:
        scenario: The model.
        replicates: The number of runs.
        seed: The root of the random numbers; chosen and recorded if None.
        until: The time at which runs stop; by default, one by which nearly all are decided.
        workers: The number of threads, which does not change the result.
        start: The time at which the cases arrive, among the uninfected as `branching` has them.
        from_dfe: If false, start where the scenario does.
        threshold: Your own rule: this many infected people at once. It needs no theory, so it
            takes triggers too.
        precision: Add runs until the interval's half-width is within this.
        method: "exact", or "averaged" to leave out the trips of the uninfected; see `abm.simulate`.
        budget: The events that the runs share, with at least a million each. A run that uses up
            its share is undecided.
        progress: Called now and then with the runs done and their total.

    Returns:
        The `share` of runs that were minor, with its interval.
    """
    scenario = as_scenario(scenario)
    requirements.require_cases(scenario)
    strata, start, seeded = scenario.strata, requirements.arrival(start), scenario
    if threshold is None or start:
        process = branching(scenario, start, from_dfe=from_dfe or not start)
        seeded = process.seeded() if from_dfe or start else scenario
    elif from_dfe:
        seeded = disease_free.from_dfe(scenario)
    if threshold is None:
        end = deciding_time(process) if until is None else positive("until", until)
        rule = major_outbreak(process, seeded)
    elif (level := whole_number(threshold, "threshold", 1)) > (
        cases := int(seeded.initial @ strata.cases)
    ):
        rule = Major(seeded, level, strata.cases, strata.infected)
        end = start + scenario.duration if until is None else positive("until", until)
    else:
        raise ScenarioError(
            f"the threshold {level} is not above the {cases} initial cases. Raise it."
        )
    if end <= start:
        raise ScenarioError(f"the runs would end at {end:g}, by the start. Give a later `until`.")

    return sort_runs(
        seeded,
        seeded,
        rule,
        replicates,
        choose_seed(seed),
        end,
        workers,
        begin=math.nextafter(start, 0.0),
        patient=until is None and threshold is None,
        precision=precision,
        method=method,
        budget=budget,
        progress=progress,
    )


def sort_runs(
    model: Scenario,
    start: Scenario,
    rule: Major,
    replicates: int,
    seed: int,
    end: float,
    workers: int | None,
    *,
    begin: float = 0.0,
    patient: bool,
    precision: float | None,
    method: str,
    budget: float,
    progress: Progress | None,
) -> MinorOutbreaks:
    """Run `model` from the counts of `start` at the time `begin`, and sort the runs by `rule`.

    Starts that share a model share its kernels. If `patient`, undecided runs go on past `end`.
    """
    notes = outcomes.event_by_event(model, method, end) + requirements.import_notes(model)
    most = budgets.events_each(whole_number(replicates, "replicates", 1), budgets.checked(budget))

    def attempt(span: range, end: float, report: Progress) -> pd.DataFrame:
        stopped = advance(
            model,
            start.initial,
            n=len(span),
            start=begin,
            until=end,
            seed=seed,
            first_replicate=span.start,
            low=0,
            high=rule.threshold,
            cases=rule.counted,
            max_events=most,
            progress=report,
            workers=workers,
            method=method,
        )
        left = outcomes.total_infected(start, stopped.counts)
        size = stopped.infections.sum(axis=1)
        major = rule.reached(stopped.counts) | (size >= rule.size)
        return pd.DataFrame(
            {
                "time": np.where((left == 0) & ~major, stopped.time, np.inf),
                "over": (over := rule.over(stopped.counts)),
                "minor": over & ~major,
                "major": major,
                "size": size,
                "cut": stopped.events >= most,
            }
        )

    # Slow carriers or a subcritical strain can outlast the time that the growth rate suggests.
    patient = patient and math.isfinite(rule.threshold)

    def draw(span: range, report: Progress) -> pd.DataFrame:
        for longer in _PATIENCE if patient else (1,):
            batch = attempt(span, longer * end, report).assign(until=longer * end)
            if (batch["minor"] | batch["major"] | batch["cut"]).all():
                break
        return batch

    def width(batches: list[pd.DataFrame]) -> float:
        minor = sum(int(batch["minor"].sum()) for batch in batches)
        return half_width(wilson(minor, sum(map(len, batches))))

    chunk = outcomes.chunk_size(model)
    batches, missed = sample(draw, width, replicates, precision, chunk, progress=progress)
    runs = pd.concat(batches)
    end = float(runs["until"].max())
    undecided = ~runs["minor"] & ~runs["major"]
    near = Split(rule.size, runs["size"].to_numpy(), ~runs["over"].to_numpy()).borderline
    if blurred(runs["major"].sum(), runs["minor"].sum(), near):
        notes += (
            f"So few people hardly separate minor from major outbreaks: {near:,} runs ended within "
            f"a factor of two of the {rule.size:,.0f} infections that make one major.",
        )
    if undecided.any():
        cut = f", or within {most:,.0f} events" if (undecided & runs["cut"]).any() else ""
        notes += (
            f"{undecided.sum():,} runs had neither died out nor taken off by t = {end:.4g}{cut}. "
            "The interval allows for either fate.",
        )
    if lingering := int((runs["minor"] & np.isinf(runs["time"])).sum()):
        notes += (f"{lingering:,} minor outbreaks ended with cases left that can infect nobody.",)
    return MinorOutbreaks(
        scenario=start,
        seed=seed,
        method=method,
        notes=notes + missed,
        times=runs["time"].to_numpy(),
        major=int(runs["major"].sum()),
        lingering=lingering,
        definition=rule,
        until=end,
    )
