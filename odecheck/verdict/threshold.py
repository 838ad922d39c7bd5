"""Whether runs from the real start do what R0's side of 1 says, and if not, why not."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from abm import ScenarioError
from abm.estimates import mean
from abm.results.runs import Runs
from odecheck.algebra.spectrum import class_roots
from odecheck.ode.trajectory import solve
from odecheck.reproduction.disease_free import disease_free_state
from odecheck.reproduction.linearisation import NextGeneration
from odecheck.reproduction.start import at_start
from odecheck.verdict.comparison import Comparison, Part
from odecheck.verdict.conservation import Conservation
from odecheck.verdict.trial import Trial, expected_events, round_scale

RUNS = 32
NEAR = 0.01  # an R0 this close to 1 is on neither side
CHANCE = 1e-4  # of a remark that is due to luck; a failure never is
_GENERATIONS = 5000
_MOST_STRATA = 1000  # infected ones, for a dense Jacobian
_TRACE = 1e-20


def check_threshold(part: Part, trial: Trial) -> Part:
    """Add to the R0 `part` whether runs from the real start are at odds with it.

    They may be because the start is far from the DFE, or because many cases do what few cannot:
    those earn a remark. But if a trace of cases does as the runs do, even once the start has
    settled, R0 is wrong. That is read from the whole Jacobian, with no F and V.
    """
    scenario = trial.theory
    if not part.comparisons or not scenario.initial[scenario.strata.infected].any():
        return part
    theory = NextGeneration(scenario)
    if abs(theory.r0 - 1) < NEAR:
        return part
    cost = expected_events(scenario, solve(scenario, np.linspace(0, scenario.duration, 21)))[-1]
    scale = min(round_scale(trial.budget / RUNS / max(cost, 1.0)), 1.0)
    small = trial.scaled(scale) if scale < 1 else trial
    cases = small.theory.initial * scenario.strata.infected
    if not cases.any():
        skipped = "The budget does not cover runs from the real start, to set beside R0."
        return replace(part, method=f"{part.method} {skipped}")

    runs = small.simulate("threshold", RUNS, np.array([scenario.duration]))
    above, number = theory.r0 > 1, _starting_number(theory)
    seen = (_all_die_out if above else _too_many)(theory, runs, cases)
    wrong = bool(seen) and _trace_grows(theory) is (not above)
    size = f", at {scale:g} times its size," * (scale < 1)
    remark = f"R0 is {theory.r0:.4g}, yet {RUNS} runs from the real start{size} {seen}. "
    if wrong:
        remark += (
            f"A trace of cases {'dies out' if above else 'grows'} too, where the start settles "
            "without the disease, so R0 is on the wrong side of 1."
        )
    elif seen and number is not None and (number > 1) != above:
        remark += (
            "The start is far from the DFE, which R0 describes: at the start the reproduction "
            f"number is {number:.4g}."
        )
    # An outbreak that burns out is no surprise, but first cases that never replace themselves are.
    elif seen and (not above or runs.infections.sum() < RUNS * cases[scenario.strata.cases].sum()):
        remark += (
            "R0 describes a few typical cases at the DFE. Many cases, or cases of another kind, "
            "can do otherwise; `fadeout analyze` says if there is bistability."
        )
    else:
        remark = ""
    row = Comparison.of("Threshold", ["R0 on the wrong side of 1"], 0, float(wrong), 0, 0)
    return replace(
        part,
        method=f"{part.method} Its side of 1 is set beside {RUNS} runs from the real start.",
        comparisons=(*part.comparisons, row),
        events=part.events + int(runs.n_events.sum()),
        remark=remark,
    )


def _starting_number(theory: NextGeneration) -> float | None:
    with suppress(ScenarioError):
        return at_start(theory.field).r0
    return None


def _too_many(theory: NextGeneration, runs: Runs, cases: np.ndarray) -> str:
    """Say so if runs from `cases` have more infections than an R0 under 1 allows."""
    found = mean(runs.infections[:, -1].sum(axis=1), 1 - CHANCE)
    allowed = _all_descendants(theory, cases)
    if not found.low > 1.1 * allowed + 1:
        return ""
    return (
        f"have {found.value:,.0f} infections ({found.low:,.0f} to {found.high:,.0f}) "
        f"where it allows {allowed:,.0f}"
    )


def _all_die_out(theory: NextGeneration, runs: Runs, cases: np.ndarray) -> str:
    """Say so if every run ends with no infection, where some of their `cases` should take off."""
    scenario = theory.scenario
    left = runs.counts[..., np.isin(scenario.states, scenario.infected)].any()
    # Were the cases typical, each would leave no line of descent with a chance of about 1 / R0.
    first = cases[~scenario.strata.within(scenario.disease.reservoirs)].sum()
    if left or RUNS * first * np.log(theory.r0) < -np.log(CHANCE):
        return ""
    found = mean(runs.infections[:, -1].sum(axis=1), 1 - CHANCE).within(0.0)
    return (
        f"all die out, after {found.value:,.0f} infections ({found.low:,.0f} to {found.high:,.0f})"
    )


def _all_descendants(theory: NextGeneration, cases: np.ndarray) -> float:
    """Return the people whom `cases` infect over all generations, if R0 < 1 holds throughout."""
    total, cases, least = 0.0, 1.0 * cases, 1e-6 * cases.sum()
    for _ in range(_GENERATIONS):
        cases = theory.offspring(cases)
        total += cases[theory.scenario.strata.people].sum()
        if cases.sum() < least:
            return total
    return np.inf


def _trace_grows(theory: NextGeneration) -> bool | None:
    """Say whether a trace of cases grows where the channels' start settles, if that is known."""
    field, scenario, index = theory.field, theory.scenario, theory.infected
    if len(index) <= _MOST_STRATA:
        with suppress(ScenarioError):
            start = Conservation(scenario).healthy_start()
            counts = disease_free_state(field, start.counts)
            # Where cases have several origins, the theory may rightly have chosen another DFE.
            if not start.doubtful or np.allclose(counts, theory.dfe, rtol=NEAR / 10):
                counts = counts + _TRACE * scenario.strata.infected
                slopes = field.jacobian(counts).block(index, index).toarray()
                return bool(class_roots(slopes).max() > 1e-9 * np.abs(slopes.diagonal()).max())
    return None
