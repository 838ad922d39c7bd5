"""Part one: agents with no infection settle at the disease-free equilibrium."""

import math
from collections import Counter

import numpy as np

import abm
from abm import Scenario
from abm.results.runs import Runs
from odecheck.ode.meanfield import MeanField
from odecheck.ode.trajectory import solve
from odecheck.reproduction.disease_free import disease_free_strata
from odecheck.reproduction.susceptibles import NoEquilibrium, without_cases
from odecheck.verdict.comparison import (
    Comparison,
    Part,
    growth_needed,
    half_widths,
    rare_events,
    standard_errors,
)
from odecheck.verdict.trial import Trial, expected_events, round_scale

NAME = "DFE"
PEOPLE = 10_000  # in a run: few enough to make a Person of each
PILOT_RUNS, FEWEST_RUNS = 12, 32
EVENTS_A_PERSON = (16, 32, 64, 128)  # the lengths of run that are tried, to find one that settles
COMPARISONS = 3  # that chance could fail

# A tolerance is a share of the value plus a share of everyone.
TOLERANCE, CENSUS_TOLERANCE = (0.02, 0.002), (0.1, 0.02)


def check_settling(trial: Trial) -> Part:
    """Compare each stratum with the DFE, and with the ODE on the way there."""
    real, risk = trial.theory, trial.risk / COMPARISONS
    if real.strata.infected.all():
        return Part(NAME, "Every state is infected, so there is no disease-free state.")
    trial = trial.starting_from(without_cases(real, real.initial))
    field = MeanField(trial.theory).without_infection()
    end, settles, people = _horizon(trial.theory, field)
    scale = round_scale(PEOPLE / max(people, 1.0))
    trial, people = trial.scaled(scale), max(people, 1.0) * scale
    ode = solve(trial.theory, end * np.array([0, 1 / 16, 1 / 4, 1]))
    times, path = ode.times[1:], ode.by_stratum[1:]
    goal = disease_free_strata(trial.theory) if settles else path[-1]

    tolerance = TOLERANCE[0] * path + TOLERANCE[1] * people
    pilot = trial.simulate("DFE pilot", PILOT_RUNS, times, by_stratum=True)
    needed = FEWEST_RUNS * growth_needed(pilot.by_stratum, tolerance, FEWEST_RUNS, risk)
    affordable = trial.budget / max(pilot.n_events.mean(), PEOPLE) - PILOT_RUNS
    count = max(FEWEST_RUNS, math.ceil(min(trial.effort * max(needed, FEWEST_RUNS), affordable)))
    runs = trial.simulate("DFE", count, times, by_stratum=True)

    # While no rate depends on counts, the agents' mean is the ODE at any size.
    bias = 0 * tolerance + 1e-6 * people if field.linear else tolerance
    names = [real.strata.describe(stratum) for stratum in range(real.strata.size)]
    last, earlier = runs.by_stratum[:, -1], runs.by_stratum[:, :-1]
    comparisons = (
        Comparison.of(
            "Settled" if settles else f"At t = {end:g}",
            names,
            goal,
            last.mean(axis=0),
            half_widths(last, risk),
            tolerance[-1],
            bias[-1] + np.abs(goal - path[-1]),
            unit=scale,
        ),
        Comparison.of(
            "On the way",
            [f"{name}, t = {time:.4g}" for time in times[:-1] for name in names],
            path[:-1],
            earlier.mean(axis=0),
            half_widths(earlier, risk),
            tolerance[:-1],
            bias[:-1],
            unit=scale,
        ),
        *_census(trial, runs, path[-1], bias[-1], people, scale),
    )
    method = (
        f"{count} runs of {people:,.0f} people with no infection, to t = {end:g}"
        + ("" if settles else ", against the ODE, which has not settled by then")
        + ". The first is replayed as a Mesa model and its Person agents are counted. "
        "Counts are scaled to the real size."
    )
    return Part(NAME, method, comparisons, int(pilot.n_events.sum() + runs.n_events.sum()))


def _horizon(scenario: Scenario, field: MeanField) -> tuple[float, bool, float]:
    """Return how long to run, whether the ODE settles by then, and its most people till then."""
    try:
        dfe = disease_free_strata(scenario)
    except NoEquilibrium:
        ode = solve(scenario, scenario.duration * np.append(0, np.geomspace(1e-4, 1, 41)))
        people = np.maximum.accumulate(ode.by_stratum.sum(axis=1))
        within = expected_events(scenario, ode) <= EVENTS_A_PERSON[1] * np.maximum(people, 1)
        last = max(1, np.flatnonzero(within)[-1])
        return float(f"{ode.times[last]:.3g}"), False, people[last]
    everyone = max(scenario.initial.sum(), dfe.sum())
    pace = max(field.flows(counts).sum() for counts in (scenario.initial, dfe))
    if pace <= 1e-12 * everyone / scenario.duration:
        return scenario.duration, True, everyone
    ends = [float(f"{events * everyone / pace:.2g}") for events in EVENTS_A_PERSON]
    left = np.abs(solve(scenario, ends).by_stratum - dfe)
    settled = (left <= (TOLERANCE[0] * dfe + TOLERANCE[1] * everyone) / 20).all(axis=1)
    return ends[settled.argmax()], bool(settled.any()), everyone


def _census(
    trial: Trial, runs: Runs, expected: np.ndarray, bias: np.ndarray, people: float, scale: float
) -> tuple[Comparison, Comparison]:
    """Count the Person agents of run 0, against the ODE and against the engine's counts."""
    model = abm.EpidemicModel(trial.agents, rng=runs.seed, replicate=0)
    model.run_until(runs.times[-1])
    found = Counter((person.residence, person.location, person.state) for person in model.agents)

    scenario, strata = trial.theory, trial.theory.strata
    ends = zip(strata.pair_residence, strata.pair_location, strict=True)
    pairs = [(scenario.cities[home], scenario.cities[place]) for home, place in ends]
    kinds = [(*pair, state) for pair in pairs for state in scenario.states]
    kind = np.arange(strata.size) // math.prod(strata.shape[1:]) * len(scenario.states)

    def pooled(counts: np.ndarray) -> np.ndarray:
        return np.bincount(kind + strata.state, counts, len(kinds))

    counted = np.array([found.pop(key, 0) for key in kinds])
    risk = trial.risk / COMPARISONS
    engine, *others = map(pooled, runs.by_stratum[:, -1])
    spread = np.std(others, axis=0, ddof=1) * standard_errors(len(others), risk, len(kinds))
    census = Comparison.of(
        "Person agents",
        [f"{s} in {a}" if a == b else f"{s} from {a} in {b}" for a, b, s in kinds],
        pooled(expected),
        counted,
        spread + rare_events(risk, len(kinds)),
        CENSUS_TOLERANCE[0] * pooled(expected) + CENSUS_TOLERANCE[1] * people,
        pooled(bias),
        unit=scale,
    )
    astray = np.abs(counted - engine).sum() + found.total()
    return census, Comparison.of("Replay", ["Person agents astray"], 0, astray, 0, 0)
