"""Where the ODE misleads at a scenario's real size, in words."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from abm.estimates import Estimate, mean, wilson
from abm.results.runs import Runs
from odecheck.epidemic.major import major_size
from odecheck.epidemic.waves import troughs
from odecheck.ode.trajectory import Solution, solve
from odecheck.verdict.bands import BAND, Ensemble
from odecheck.verdict.plan import cases_in
from odecheck.verdict.trial import Trial, expected_events

FEWEST_RUNS, MOST_RUNS = 10, 100
FEW_CASES = 20
_MOST_COUNTS = 2e7  # that are kept of all runs together
_FINER = 10  # troughs are looked for at this many times for each that is recorded


@dataclass(frozen=True)
class RealSize:
    """Sentences on the scenario as it is, and its runs if the budget covered any."""

    remarks: tuple[str, ...]
    ensemble: Ensemble | None
    events: int


def examine_real_size(trial: Trial) -> RealSize:
    """Set the ODE beside runs of the unchanged scenario. This is no part of the verdict."""
    scenario = trial.theory
    finer = _FINER if scenario.strata.size < 2000 else 1
    fine = solve(scenario, np.linspace(0, scenario.duration, 100 * finer + 1))
    arrays = ("times", "by_stratum", "incidence", "infections")
    ode = replace(fine, **{name: getattr(fine, name)[::finer] for name in arrays})
    remarks = list(_from_the_ode(fine))
    cost = max(expected_events(scenario, ode)[-1], 1.0)
    count = int(min(trial.budget / cost, MOST_RUNS, _MOST_COUNTS / ode.counts.size))
    if count < FEWEST_RUNS:
        remarks.append(
            f"It was not simulated at this size, where a run takes about {cost:.2g} events. "
            "`fadeout extinction` gives the chance that the first cases die out."
        )
        return RealSize(tuple(remarks), None, 0)
    runs = trial.simulate("real size", count, ode.times)
    remarks = [*_extinction(runs, ode), *remarks, *_mean_and_spread(runs, ode)]
    return RealSize(tuple(remarks), Ensemble.of(runs, ode), int(runs.n_events.sum()))


def _from_the_ode(ode: Solution) -> Iterator[str]:
    scenario, times = ode.scenario, ode.times
    cases = cases_in(scenario, ode.counts.sum(axis=1))
    if not cases.any():
        return
    first, top = int((cases > 0).argmax()), int(cases.argmax())
    if cases[first] < 5 * FEW_CASES and cases[top] > 10 * max(cases[first], 1):
        yield (
            f"The ODE's outbreak is certain and on time, but it grows from few cases "
            f"({_amount(cases[first])}), so chance decides whether and when a real one takes off."
        )
    later = np.maximum.accumulate(cases[::-1])[::-1]
    bottoms = [trough.bottom for trough in troughs(cases, fall=10, rise=10)]
    if deep := [at for at in bottoms if 0 < cases[at] < FEW_CASES and later[at] >= 1]:
        low = min(deep, key=lambda at: cases[at])
        fate = "needs a new introduction" if cases[low] < 1 else "may never come"
        yield (
            f"The ODE falls to {_amount(cases[low])} cases at t = {times[low]:.4g} and comes back "
            f"to {_amount(later[low])}. Among whole people that later wave {fate}."
        )
    elif cases[-1] < 1 <= cases[top]:
        yield (
            f"The ODE has less than one case from t = {times[(later < 1).argmax()]:.4g}, "
            "but never none, so it gives no time of extinction."
        )


def _extinction(runs: Runs, ode: Solution) -> Iterator[str]:
    scenario, end = ode.scenario, ode.times[-1]
    cases = cases_in(scenario, ode.counts.sum(axis=1))
    if not cases.any():
        return
    count = len(runs.n_events)
    empty = int((cases_in(scenario, runs.counts[:, -1].sum(axis=1)) == 0).sum())
    yield (
        f"At t = {end:g} no case is left in {empty} of {count} runs, or "
        f"{_percent(wilson(empty, count))}, where the ODE has {_amount(cases[-1])} cases."
    )
    predicted, size = ode.infections[-1].sum(), major_size(scenario)
    minor = int((runs.final_size < size).sum())
    if minor and predicted >= size:
        yield (
            f"In {minor} of {count} runs, or {_percent(wilson(minor, count))}, there is no major "
            f"outbreak, of {size:,.0f} infections or more, where the ODE has {_amount(predicted)}."
        )


def _mean_and_spread(runs: Runs, ode: Solution) -> Iterator[str]:
    """Describe the cases, or without any the state that strays most, over all cities."""
    scenario = ode.scenario
    sample, expected = runs.counts.sum(axis=2), ode.counts.sum(axis=1)
    if cases_in(scenario, expected).any():
        what, sample, expected = "cases", cases_in(scenario, sample), cases_in(scenario, expected)
    else:
        state = int(sample.std(axis=0).max(axis=0).argmax())
        what = f"{scenario.disease.species[scenario.states[state]]} in {scenario.states[state]}"
        sample, expected = sample[..., state], expected[:, state]
    at = int(np.abs(sample.mean(axis=0) - expected).argmax())
    # The time is the worst of many, so its interval is one of as many that hold together.
    centre = mean(sample[:, at], 1 - 0.05 / len(ode.times)).within(0.0)
    if centre.low - 0.5 <= expected[at] <= centre.high + 0.5:
        yield f"The mean of {len(sample)} runs' {what} cannot be told from the ODE at any time."
    else:
        yield (
            f"The ODE is not the mean: at t = {ode.times[at]:.4g} it has {_amount(expected[at])} "
            f"{what}, and the runs {_amount(centre.value)} ({_amount(centre.low)} to "
            f"{_amount(centre.high)}) on average."
        )
    at = int(sample.std(axis=0).argmax())
    low, high = np.quantile(sample[:, at], [(1 - BAND) / 2, (1 + BAND) / 2], method="nearest")
    if low < high:
        yield (
            f"Single runs differ most at t = {ode.times[at]:.4g}, when the middle {BAND:.0%} of "
            f"them have {low:,} to {high:,} {what} and the ODE has {_amount(expected[at])}."
        )


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _percent(share: Estimate) -> str:
    return f"{share.value:.0%} ({share.low:.0%} to {share.high:.0%})"
