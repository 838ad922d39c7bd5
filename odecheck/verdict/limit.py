"""Part three: with many people the agents' mean is the ODE, and runs close in on it as N^-1/2."""

import math
from dataclasses import replace

import numpy as np

from odecheck.epidemic.waves import troughs
from odecheck.ode.trajectory import solve
from odecheck.verdict.bands import Ensemble
from odecheck.verdict.comparison import Comparison, Part, half_widths, standard_errors
from odecheck.verdict.plan import (
    CHECKPOINTS,
    RUNS,
    SMALL_CITY,
    Plan,
    cases_in,
    make_plan,
    observed,
    tolerances,
)
from odecheck.verdict.responses import straddled, unchecked
from odecheck.verdict.trial import Trial

NAME = "Trajectory"
EXPONENT, EXPONENT_TOLERANCE = -0.5, 0.2
ALLOWANCE = 0.5  # the share of the tolerance that a correct simulator's bias stays under
_FEW_CASES = 30
_BETWEEN = 10  # times that are recorded for the figure, for each that is compared


def check_limit(trial: Trial) -> Part:
    """Hold the mean to the ODE by an equivalence test, and measure how fast runs approach it."""
    plan = make_plan(trial)
    if plan.crowd < 1:
        why = f"The budget covers only {plan.scale:g} times the real size, too little to compare."
        return Part(NAME, why, events=plan.events, unfinished=True)
    scenario, risk = plan.trial.theory, trial.risk / 2
    times = np.linspace(0, plan.end, _BETWEEN * CHECKPOINTS + 1)
    compared = slice(_BETWEEN, None, _BETWEEN)
    ode, runs = solve(scenario, times), plan.trial.simulate("trajectory", RUNS, times)
    expected, sample = observed(ode)[compared], observed(runs)[:, compared]
    tolerance = tolerances(scenario, observed(ode))
    jumping = straddled(ode, runs, times[compared])

    small = plan.trial.scaled(1 / plan.shrink)
    small_runs = small.simulate("trajectory, small", plan.small_runs, times[compared])
    small_path = observed(solve(small.theory, times))
    small_gaps = observed(small_runs) - small_path[compared]

    places = [f" in {city}" for city in scenario.cities] + [" in all"]
    quantities = [*scenario.states, "infections"]
    names = [
        f"{quantity}{place}, t = {time:.4g}"
        for time in times[compared]
        for place in places[: expected.shape[1]]
        for quantity in quantities
    ]
    comparisons = [
        Comparison.of(
            "Mean",
            names,
            expected,
            sample.mean(axis=0),
            half_widths(sample, risk),
            tolerance,
            np.where(plan.sound & ~jumping[:, None, None], ALLOWANCE * tolerance, math.inf),
            unit=plan.scale,
        )
    ]
    if np.ptp(sample, axis=0).any() and np.ptp(small_gaps, axis=0).any():
        gaps = (sample - expected) / tolerance, plan.shrink * small_gaps / tolerance
        early = _before_regrowth(cases_in(scenario, small_path[:, -1])) // _BETWEEN
        # The total over cities is left out, because their biases add up in it.
        kept = np.s_[:, : max(early, 1), : len(scenario.cities)]
        sound = replace(plan, sound=plan.sound and not jumping.any())
        comparisons.append(_exponent(gaps[0][kept], gaps[1][kept], risk, sound))
    events = plan.events + int(runs.n_events.sum() + small_runs.n_events.sum())
    words = [_method(plan), *unchecked(ode)]
    if jumping.any():
        words.append(
            f"At t = {times[compared][jumping][0]:.4g} only some runs have made a triggered move, "
            "so a gap at such a time is no failure. Another duration would compare other times."
        )
    return Part(NAME, " ".join(words), tuple(comparisons), events, Ensemble.of(runs, ode))


def _before_regrowth(cases: np.ndarray) -> int:
    """Return the last time at which the cases have not yet doubled from a trough of few.

    After that many runs are extinct, and their distance no longer falls as a power of N.
    """
    few = min(_FEW_CASES, cases[0])
    deep = (t.risen for t in troughs(cases, fall=1, rise=2) if cases[t.bottom] < few)
    return next(deep, len(cases)) - 1


def _exponent(large: np.ndarray, small: np.ndarray, risk: float, plan: Plan) -> Comparison:
    """Compare the runs' distances from the ODE, per head, at two sizes."""
    distances = [np.sqrt((gaps**2).mean(axis=(1, 2, 3))) for gaps in (large, small)]
    exponent = math.log(distances[0].mean() / distances[1].mean(), plan.shrink)
    error = math.sqrt(sum(d.var(ddof=1) / len(d) / d.mean() ** 2 for d in distances))
    return Comparison.of(
        "Distance from the ODE",
        ["exponent of N"],
        EXPONENT,
        exponent,
        standard_errors(RUNS, risk) * error / math.log(plan.shrink),
        EXPONENT_TOLERANCE,
        EXPONENT_TOLERANCE if plan.sound and plan.crowd >= 2 * SMALL_CITY else math.inf,
    )


def _method(plan: Plan) -> str:
    scenario = plan.trial.theory
    people = scenario.initial[scenario.strata.people].sum()
    text = (
        f"{RUNS} runs at {plan.scale:g} times the real size ({people:,} people at the start) "
        f"and {plan.small_runs} runs {plan.shrink} times smaller, to t = {plan.end:g}"
        + (f"; {plan.cut}" if plan.cut else "")
        + ". Counts are scaled to the real size."
    )
    if plan.seeded:
        text += (
            " The scenario's own cases are too few for the ODE to be their mean, so more were "
            f"seeded: at least {100 * plan.seeded:g}% of each city."
        )
    if not plan.sound:
        text += " Even so the runs are too small for a gap from the ODE to count as a failure."
    return text
