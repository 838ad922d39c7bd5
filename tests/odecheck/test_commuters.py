"""Fixed commuters in the agents and the theory, against models that are written out here."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import abm
import odecheck
from odecheck.extinction import branching
from odecheck.extinction.places import outbreak_by_city
from odecheck.parametric.variation import Variation
from tests.abm.scenario.test_commuters import commuting, held, towns, trip
from tests.builders import build
from tests.master_equation import SIGNIFICANCE, distribution, moved, p_value

LEAVE, BACK, BETA = 0.6, 1.4, {"A": 1.5, "B": 4.0}


def two(transitions, people=(1000, 500), commuters=300, routes=(), cases=1, **keys):
    cities = {c: {"population": n, "beta": BETA[c]} for c, n in zip("AB", people, strict=True)}
    cities["A"]["initial"] = {"I": cases}
    routes = [trip("A", "B", commuters, LEAVE, BACK), *routes]
    return build("SIR", "I", ["S -> I : beta * I / N", *transitions], cities, routes=routes, **keys)


def linearised():
    """Return F and V for: the rest of A, A's commuters at home, those in B, and B's residents."""
    people, place = np.array([700, 210, 90, 500]), np.array([0, 0, 1, 1])
    force = np.array([BETA["A"] / 910, BETA["B"] / 590])[place]
    transfer = np.eye(4)
    transfer[1:3, 1:3] += [[LEAVE, -BACK], [-LEAVE, BACK]]
    return (people * force)[:, None] * (place[:, None] == place), transfer


def test_r0_is_that_of_the_next_generation_matrix():
    new, transfer = linearised()
    scenario = two(["I -> R : 1"])
    wanted = max(np.linalg.eigvals(new @ np.linalg.inv(transfer)).real)
    assert odecheck.r0(odecheck.from_dfe(scenario)) == pytest.approx(wanted, rel=1e-9)
    assert odecheck.r0_alone(scenario).to_dict() == pytest.approx(BETA)


def test_the_branching_process_tells_commuters_from_the_rest():
    new, transfer = linearised()
    travel = np.diag(np.diag(transfer)) - transfer

    def step(q):
        return (1 + q @ travel + q * (q @ new)) / (np.diag(transfer) + new.sum(axis=0))

    outbreak = 1 - optimize.fixed_point(step, np.zeros(4), method="iteration", xtol=1e-13)
    process = branching(two(["I -> R : 1"]))
    found = process.to_frame().set_index(["city", "commutes_to"])["outbreak"].to_dict()
    wanted = {("A", ""): outbreak[0], ("A", "B"): outbreak[1], ("B", ""): outbreak[3]}
    assert found == pytest.approx(wanted)
    assert 1 - process.probability() == pytest.approx(outbreak[0])
    by_city = [0.7 * outbreak[0] + 0.3 * outbreak[1], outbreak[3]]
    assert outbreak_by_city(process).tolist() == pytest.approx(by_city)


def test_the_ode_has_newborns_in_the_places_of_the_dead():
    def slope(_, flat):
        x, change = flat.reshape(4, 3), np.zeros((4, 3))
        for rows, beta in ((slice(0, 2), BETA["A"]), (slice(2, 4), BETA["B"])):
            infections = beta * x[rows, 0] * x[rows, 1].sum() / x[rows].sum()
            change[rows] = np.outer(infections, [-1, 1, 0]) + np.outer(x[rows, 1], [0, -1, 1])
        change[1:3] += np.outer([-1, 1], LEAVE * x[1] - BACK * x[2])
        change[[0, 1, 3], 0] += 0.2 * np.array([x[0].sum(), x[1:3].sum(), x[3].sum()])
        return (change - 0.2 * x).ravel()

    start = [699, 1, 0, 300, 0, 0, 0, 0, 0, 500, 0, 0]
    wanted = integrate.solve_ivp(slope, (0, 8), start, rtol=1e-10, atol=1e-10).y[:, -1]
    scenario = two(["I -> R : 1", "* -> new S : 0.2"])
    found = odecheck.solve(scenario, [8]).by_stratum[0]
    pairs = (("A", "A", ""), ("A", "A", "B"), ("A", "B", "B"), ("B", "B", ""))
    found = [held(scenario, found, s, a, b, commutes_to=c) for a, b, c in pairs for s in "SIR"]
    assert found == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("kernel", ["fastest", "tree"])
def test_runs_follow_the_master_equation(kernel):
    """A's case and one commuter, who is replaced on death, and one resident of B."""

    def jumps(x, _):  # S, I and R of each group in `linearised`
        for group in range(4):
            s, i, r = 3 * group + np.arange(3)
            present = np.reshape(x, (2, 2, 3))[group // 2].sum(axis=0)
            beta = BETA["AB"[group // 2]]
            yield moved(x, s, i), beta * x[s] * present[1] / max(present.sum(), 1)
            yield moved(x, i, r), 0.5 * x[i]
            yield moved(x, r, 3 if group == 2 else s), 0.8 * x[r]
        for state in range(3):
            yield moved(x, 3 + state, 6 + state), LEAVE * x[3 + state]
            yield moved(x, 6 + state, 3 + state), BACK * x[6 + state]

    exact = distribution((0, 1, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0), jumps, 3)
    scenario = two(["I -> R : 0.5", "R -> new S : 0.8"], (2, 1), 1, kernel=kernel)
    counts = abm.simulate(scenario, 20_000, seed=1, times=[3], by_stratum=True).by_stratum[:, 0]
    pairs = (("A", "A", ""), ("A", "A", "B"), ("A", "B", "B"), ("B", "B", ""))
    found = [held(scenario, counts, s, a, b, commutes_to=c) for a, b, c in pairs for s in "SIR"]
    assert p_value(np.column_stack(found), exact) > SIGNIFICANCE


def written_with_states(people, commuters, rate):
    """Return `two` with the commuters as states of their own, who move house and back."""
    transitions = [f"{s} -> {i} : beta * (I + i) / N" for s, i in ("SI", "si")]
    cities = {c: {"population": n, "beta": BETA[c]} for c, n in zip("AB", people, strict=True)}
    cities["A"]["initial"] = {"I": 1, "s": commuters}
    routes = [
        trip(a, b, rate=rate * each, back=None, states=list("sir"))
        for a, b, each in (("A", "B", LEAVE), ("B", "A", BACK))
    ]
    return build("SIRsir", "Ii", [*transitions, "I -> R : 1", "i -> r : 1"], cities, routes=routes)


@pytest.mark.parametrize("method", ["exact", "averaged", "leap"])
def test_each_method_agrees_with_commuters_written_as_states(method):
    people, fast = (400, 200), 20
    keys = two(["I -> R : 1"], people, 20).to_dict()
    keys["routes"] = [trip("A", "B", 20, fast * LEAVE, fast * BACK)]
    found, wanted = (
        abm.simulate(scenario, 1500, seed=seed, times=[5], method=how).infections[:, 0, 1]
        for scenario, seed, how in (
            (abm.Scenario.from_dict(keys), 1, method),
            (written_with_states(people, 20, fast), 2, "exact"),
        )
    )
    assert stats.ks_2samp(found, wanted).pvalue > SIGNIFICANCE


RENEWALS = {
    "births": {"transitions": ["-> S : population", "* -> : 1"]},
    "moving house": {
        "transitions": [],
        "routes": [trip("A", "B", rate=1, back=None), trip("B", "A", rate=2, back=None)],
    },
    "a move": {
        "transitions": [],
        "interventions": [
            {"at": 1, "move": "S ->", "fraction": 1},
            {"at": 2, "move": "-> S", "count": 1000, "city": "A"},
        ],
    },
}


@pytest.mark.parametrize("renewal", RENEWALS)
def test_the_share_of_commuters_lasts(renewal):
    scenario = two(cases=0, **RENEWALS[renewal])
    solved = odecheck.solve(scenario, [30]).by_stratum[0]
    assert commuting(scenario, solved, "A", "B") == pytest.approx(300, rel=1e-5)
    counts = abm.simulate(scenario, 100, seed=1, times=[8], by_stratum=True).by_stratum[:, 0]
    found, everyone = (
        commuting(scenario, counts, "A", "B"),
        counts @ (scenario.strata.residence == 0),
    )
    assert found.std() > 5
    assert stats.binomtest(found.sum(), everyone.sum(), 0.3).pvalue > SIGNIFICANCE


def test_commuters_take_no_other_trip_and_only_in_the_states_named():
    routes = [trip("A", "B", 300, states=["S"]), trip("A", "C", rate=2)]
    scenario = towns(routes, ["I -> R : 0"], initial={"R": 500})
    found = odecheck.solve(scenario, [30]).counts[0]
    assert found[1:, [0, 2]] == pytest.approx(np.array([[550, 0], [375, 175]]), abs=1e-3)


@pytest.mark.filterwarnings("ignore::odecheck.TheoryWarning")
def test_varying_the_population_is_as_with_values_or_refused():
    scenario = two(["I -> R : 1"])
    other = scenario.with_values({"A.population": 600})
    variation = Variation(scenario, ["A.population"])
    assert variation.start({"A.population": 600}) == pytest.approx(other.initial)
    assert variation.r0({"A.population": 600}) == pytest.approx(odecheck.r0(other))
    born = two(["I -> R : 1", *RENEWALS["births"]["transitions"]])
    with pytest.raises(abm.ScenarioError, match="share of newcomers"):
        Variation(born, ["A.population"])


def test_the_same_people_commute_all_along():
    scenario = towns([trip("A", "B", 30), trip("A", "C", 10), trip("A", "B", rate=0)])
    model = abm.EpidemicModel(scenario, rng=1)
    work = {person.unique_id: person.commutes_to for person in model.agents}
    assert [list(work.values()).count(city) for city in "BC"] == [30, 10]
    model.run_until(10)
    assert {person.unique_id: person.commutes_to for person in model.agents} == work
    rows = abm.trace(scenario, seed=1, travel=True).line_list.query("event == 'travel'")
    assert rows["new_location"].tolist() == rows["commutes_to"].tolist()
    assert rows["commutes_to"].tolist() == rows["person"].map(work).tolist()


def test_code_can_change_who_commutes():
    model = abm.EpidemicModel(towns([trip("A", "B", 300), trip("A", "C", rate=0)]), rng=1)
    person = next(p for p in model.agents if p.commutes_to == "B")
    person.location, person.state = "B", "R"
    assert (person.commutes_to, person.location) == ("B", "B")
    with pytest.raises(abm.ScenarioError, match="who commutes to 'B' cannot be in 'C'"):
        person.location = "C"
    person.commutes_to = None
    assert (person.commutes_to, person.location) == (None, "A")
    added = [abm.Person(model, "A") for _ in range(200)]
    added += [p for p in model.agents if p.residence == "C"]
    for newcomer in added:
        newcomer.residence = "A"
    joined = sum(newcomer.commutes_to == "B" for newcomer in added)
    assert stats.binomtest(joined, 400, 0.3).pvalue > SIGNIFICANCE
