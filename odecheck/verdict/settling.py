"""Part one: agents with no infection settle at the disease-free equilibrium."""

import math
from collections import Counter

import numpy as np

import abm
from abm import Scenario
from abm.results.runs import Runs
from abm.scenario.disease import SPECIES
from odecheck.ode.meanfield import MeanField
from odecheck.ode.trajectory import solve
from odecheck.reproduction.disease_free import disease_free_state, disease_free_strata
from odecheck.reproduction.susceptibles import NoEquilibrium
from odecheck.verdict.comparison import (
    Comparison,
    Part,
    growth_needed,
    half_widths,
    rare_events,
    standard_errors,
)
from odecheck.verdict.conservation import Conservation
from odecheck.verdict.trial import Trial, expected_events, round_scale

NAME = "DFE"
PEOPLE = 10_000  # in a run: few enough to make a Person of each
PILOT_RUNS, FEWEST_RUNS = 12, 32
EVENTS_A_PERSON = (16, 32, 64, 128)  # the lengths of run that are tried, to find one that settles
COMPARISONS = 3  # that chance could fail

# A tolerance is a share of the value plus a share of all of its species.
TOLERANCE, CENSUS_TOLERANCE = (0.02, 0.002), (0.1, 0.02)
FEWEST = 100  # that a species counts as, so that clean water has a tolerance too
ROUNDING = 1e-7  # the share by which numbers that should be equal may differ


def check_settling(trial: Trial) -> Part:
    """Compare each stratum with the DFE, and with the ODE on the way there."""
    real, risk = trial.theory, trial.risk / COMPARISONS
    strata = real.strata
    for species in np.unique(strata.species):
        if strata.infected[strata.species == species].all() and SPECIES[species] != "reservoirs":
            why = f"Every state of the {SPECIES[species]} is infected"
            return Part(NAME, f"{why}, so there is no disease-free state.")
    channels = Conservation(real)
    start, doubtful, orphans = channels.healthy_start()
    exact = _exact_rows(real, channels, start, doubtful, orphans)
    trial, buried = trial.starting_from(start), channels.buried[:-1]
    field = MeanField(trial.theory).without_infection()
    end, settles, most = _horizon(trial.theory, field, buried)
    events = expected_events(trial.theory, solve(trial.theory, np.linspace(0, end, 9)))[-1]
    # Other species may far outnumber the people, and then the budget limits the size.
    cheap = trial.budget / (PILOT_RUNS + FEWEST_RUNS) / max(events, 1.0)
    people = max(most[strata.people.argmax()], 1.0)
    scale = round_scale(min(PEOPLE / people, max(cheap, PEOPLE / max(most.max(), 1.0))))
    trial, people, most = trial.scaled(scale), people * scale, (most * scale).clip(FEWEST)
    ode = solve(trial.theory, end * np.array([0, 1 / 16, 1 / 4, 1]))
    times, path = ode.times[1:], ode.by_stratum[1:]
    goal = np.where(buried, path[-1], disease_free_strata(trial.theory)) if settles else path[-1]

    tolerance = TOLERANCE[0] * path + TOLERANCE[1] * most
    pilot = trial.simulate("DFE pilot", PILOT_RUNS, times, by_stratum=True)
    needed = FEWEST_RUNS * growth_needed(pilot.by_stratum, tolerance, FEWEST_RUNS, risk)
    affordable = trial.budget / max(pilot.n_events.mean(), PEOPLE) - PILOT_RUNS
    count = max(FEWEST_RUNS, math.ceil(min(trial.effort * max(needed, FEWEST_RUNS), affordable)))
    runs = trial.simulate("DFE", count, times, by_stratum=True)

    # While no rate depends on counts, the agents' mean is the ODE at any size.
    bias = 0 * tolerance + 1e-6 * most if field.linear else tolerance
    names = [real.strata.describe(stratum) for stratum in range(real.strata.size)]
    last, earlier = runs.by_stratum[:, -1], runs.by_stratum[:, :-1]
    comparisons = (
        *exact,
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
    if exact:
        method += " Total and From the start are read from the engine's channels, with no runs."
    return Part(NAME, method, comparisons, int(pilot.n_events.sum() + runs.n_events.sum()))


def _exact_rows(
    scenario: Scenario, channels: Conservation, start: np.ndarray, doubtful: float, orphans: float
) -> list[Comparison]:
    """Hold the theory's DFE to the channels' totals, and to where the channels' `start` settles.

    The theory is free to place the `doubtful` cases, and the `orphans` belong to no total.
    """
    strata, field = scenario.strata, MeanField(scenario)
    try:
        dfe, settled = disease_free_strata(scenario), disease_free_state(field, start)
    except NoEquilibrium:
        return []
    slack = ROUNDING * np.maximum(_of_species(scenario, np.maximum(dfe, start)), 1)
    names = [strata.describe(stratum) for stratum in range(strata.size)]
    # Births can multiply a doubtful case, by as much as its species grows on the way.
    growth = np.maximum(_of_species(scenario, dfe) / _of_species(scenario, start).clip(1), 1)
    free = slack + 2 * doubtful * growth
    rows = [Comparison.of("From the start", names, dfe, settled, 0, free, free)]
    group = channels.groups()
    members = np.flatnonzero(group >= 0)
    _, first, group = np.unique(group[members], return_index=True, return_inverse=True)
    theirs, ours = (np.bincount(group, x[members]) for x in (dfe, scenario.initial))
    if len(held := np.flatnonzero(theirs + ours)):
        leaders = members[first[held]]
        totals = [f"{names[leader]} and all joined to it" for leader in leaders]
        free = slack[leaders] + orphans
        rows.insert(0, Comparison.of("Total", totals, theirs[held], ours[held], 0, free, free))
    return rows


def _of_species(scenario: Scenario, counts: np.ndarray) -> np.ndarray:
    """Return for each stratum the total of its species among `counts` [..., stratum]."""
    species = scenario.strata.species
    return (counts @ np.eye(len(SPECIES))[species])[..., species]


def _horizon(
    scenario: Scenario, field: MeanField, buried: np.ndarray
) -> tuple[float, bool, np.ndarray]:
    """Return how long to run, whether the ODE settles by then, and how large its species get."""
    try:
        dfe = disease_free_strata(scenario)
    except NoEquilibrium:
        ode = solve(scenario, scenario.duration * np.append(0, np.geomspace(1e-4, 1, 41)))
        most = np.maximum.accumulate(_of_species(scenario, ode.by_stratum))
        within = expected_events(scenario, ode) <= EVENTS_A_PERSON[1] * most.max(axis=1).clip(1)
        last = max(1, np.flatnonzero(within)[-1])
        return float(f"{ode.times[last]:.3g}"), False, most[last]
    most = _of_species(scenario, np.array([scenario.initial, dfe])).max(axis=0)
    # The busiest species sets the pace, in events for each of its members.
    touched = np.where(field.source < 0, field.target, field.source)
    pace = max((field.flows(x) / most[touched].clip(1)).sum() for x in (scenario.initial, dfe))
    if pace <= 1e-12 / scenario.duration:
        return scenario.duration, True, most
    ends = [float(f"{events / pace:.2g}") for events in EVENTS_A_PERSON]
    path = solve(scenario, ends).by_stratum
    near = np.abs(path - dfe) <= (TOLERANCE[0] * dfe + TOLERANCE[1] * most) / 20
    settled = (near | buried).all(axis=1)
    most = np.maximum(most, _of_species(scenario, path[settled.argmax()]))  # the dead pile up
    return ends[settled.argmax()], bool(settled.any()), most


def _census(
    trial: Trial, runs: Runs, expected: np.ndarray, bias: np.ndarray, people: float, scale: float
) -> tuple[Comparison, Comparison]:
    """Count the Person agents of run 0, against the ODE and against the engine's counts."""
    model = abm.EpidemicModel(trial.agents, rng=runs.seed, replicate=0)
    model.run_until(runs.times[-1])
    found = Counter((p.residence, p.location, p.commutes_to, p.state) for p in model.agents)

    scenario, strata = trial.theory, trial.theory.strata
    ends = zip(strata.pair_residence, strata.pair_location, strata.pair_workplace, strict=True)
    names = (*scenario.cities, None)
    pairs = [(names[home], names[place], names[work]) for home, place, work in ends]
    states = scenario.disease.people
    kinds = [(*pair, state) for pair in pairs for state in states]
    place = np.array([states.index(s) if s in states else 0 for s in scenario.states])
    kind = np.arange(strata.size) // math.prod(strata.shape[1:]) * len(states) + place[strata.state]

    def pooled(counts: np.ndarray) -> np.ndarray:
        return np.bincount(kind, counts * strata.people, len(kinds))

    counted = np.array([found.pop(key, 0) for key in kinds])
    risk = trial.risk / COMPARISONS
    engine, *others = map(pooled, runs.by_stratum[:, -1])
    spread = np.std(others, axis=0, ddof=1) * standard_errors(len(others), risk, len(kinds))
    width = spread + rare_events(risk, len(kinds))
    tolerance = CENSUS_TOLERANCE[0] * pooled(expected) + CENSUS_TOLERANCE[1] * max(people, PEOPLE)
    census = Comparison.of(
        "Person agents",
        [
            (f"{s} in {a}" if a == b else f"{s} from {a} in {b}") + f", commuting to {c}" * bool(c)
            for a, b, c, s in kinds
        ],
        pooled(expected),
        counted,
        width,
        # No budget makes one run stray less, and it strays far if births only balance deaths on
        # average. The replay ties its agents to the engine's counts, whose mean is held closely.
        np.maximum(tolerance, 2 * width + pooled(bias)),
        pooled(bias),
        unit=scale,
    )
    astray = np.abs(counted - engine).sum() + found.total()
    return census, Comparison.of("Replay", ["Person agents astray"], 0, astray, 0, 0)
