import numpy as np
import pytest

import abm
from odecheck import extinction
from odecheck.algebra import krylov
from odecheck.extinction import ways
from tests.builders import build, case, sis, town

DYING = build("SI", "I", ["I -> S : 1"], town(10, I=10))  # every run has 10 events
PLAIN = [extinction.extinction_times, extinction.local_fadeouts]


def ring(size, people=50):
    cities = {f"c{k}": {"population": people + k} for k in range(size)}
    cities["c0"]["initial"] = {"I": 1}
    routes = [
        {"from": f"c{k}", "to": f"c{(k + step) % size}", "rate": 0.05, "return": 1}
        for k in range(size)
        for step in (1, 3)
    ]
    rules = ["S -> I : 0.04 * I", "I -> R : 1"]
    return build("SIR", "I", rules, cities, routes=routes)


@pytest.mark.parametrize("method", PLAIN)
@pytest.mark.parametrize("workers", [1, 3])
def test_a_budget_is_of_all_the_runs_together(method, workers):
    method(DYING, 300, 1, 1000, workers, budget=3000)
    with pytest.raises(abm.ScenarioError, match="the runs take over 2,999 events.*--budget"):
        method(DYING, 300, 1, 1000, workers, budget=2999)


@pytest.mark.parametrize("method", PLAIN)
def test_runs_that_would_never_end_are_refused_after_the_first_few(method):
    with pytest.raises(abm.ScenarioError, match="first 32, 1,000 runs would take over 1,000,000"):
        method(case("endemic-spread"), 1000, seed=1, until=1e12, budget=1e6)


@pytest.mark.parametrize("method", [extinction.persistence, extinction.rare_extinction])
def test_particles_keep_to_a_budget(method):
    with pytest.raises(abm.ScenarioError, match="over 10,000 events"):
        method(sis(30, 1.5, 10), 20, seed=1, budget=1e4)


def test_a_precision_beyond_the_budget_gives_what_there_is():
    runs = extinction.extinction_times(DYING, 100, 1, 1000, precision=0.01, budget=5000)
    assert len(runs.times) == 400 and "would not fit the budget" in runs.notes[0]


def test_a_stand_in_need_not_take_a_budget_or_report():
    def simulate(scenario, replicates, seed, times, workers, stop_at_extinction, first_replicate):
        return abm.simulate(scenario, replicates, seed, times, first_replicate=first_replicate)

    assert extinction.extinction_times(DYING, 5, 1, 1000, simulate=simulate).censored == 0


@pytest.mark.parametrize(
    "name",
    ["minor_outbreaks", "extinction_times", "local_fadeouts", "persistence", "rare_extinction"],
)
def test_progress_rises_to_the_whole(name):
    shares = []
    method = getattr(extinction, name)
    method(sis(30, 2, 5), 40, 1, 3, progress=lambda done, whole: shares.append(done / whole))
    assert np.all(np.diff(shares) > -1e-12) and shares[-1] == pytest.approx(1)


def test_fadeouts_by_city_do_not_depend_on_the_workers():
    one, many = (extinction.local_fadeouts(ring(5), 30, 1, 20, workers) for workers in (1, 4))
    assert one.fadeouts.any() and one.to_frame().equals(many.to_frame())


def test_a_long_thin_chain_is_listed_in_few_passes(monkeypatch):
    passes, check = [], ways.checked_flows
    monkeypatch.setattr(ways, "checked_flows", lambda *given: passes.append(1) or check(*given))
    size, beta = 20_000, 0.9
    master = extinction.master_equation(sis(size, beta, 1))
    # From one case, the mean time is the sum of the chain's weights (Karlin and Taylor).
    cases = np.arange(1, size + 1)
    weights = np.cumprod(np.append(1, beta * (size - cases[:-1]) / size)) / cases
    assert master.states == size and master.mean_time == pytest.approx(weights.sum(), rel=1e-10)
    with pytest.raises(abm.ScenarioError, match="up to 5,000,001 states"):
        extinction.master_equation(case("endemic-spread"))
    with pytest.raises(abm.ScenarioError, match="up to 20,001 states"):  # neither way is too long
        extinction.master_equation(sis(size, beta, size // 2), most_states=15_000)
    assert len(passes) < 500


def test_iterating_gives_the_branching_process_that_factoring_does(monkeypatch):
    factored = extinction.branching(ring(12)).outbreak
    monkeypatch.setattr(krylov, "FEW_AGGREGATES", 0)
    converged, gmres = [], krylov.gmres

    def watched(*given, **options):
        found, failed = gmres(*given, **options)
        converged.append(not failed)
        return found, failed

    monkeypatch.setattr(krylov, "gmres", watched)
    assert extinction.branching(ring(12)).outbreak == pytest.approx(factored, abs=1e-13)
    assert converged and all(converged)
