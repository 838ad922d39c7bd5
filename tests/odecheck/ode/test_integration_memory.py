import gc
import math
import tracemalloc

import pytest
from scipy.integrate import BDF

import odecheck
from odecheck.ode import integration
from odecheck.ode.integration import Integrator
from odecheck.ode.meanfield import MeanField
from tests.builders import build, sis


def test_solving_again_and_again_keeps_no_work_array():
    cities = {f"c{k}": {"population": 100, "initial": {"I": 1}} for k in range(60)}
    scenario = build("SIR", "I", ["S -> I : 2 * I / N", "I -> R : 1"], cities)
    odecheck.solve(scenario, [0.01])
    tracemalloc.start()
    try:
        odecheck.solve(scenario, [0.01])
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept < 200_000  # the array is 1 MB


def test_an_interpolant_outlives_its_solver():
    steps = Integrator(MeanField(sis(1000, 0, 100))).scheduled(1.0)
    kept = [(step.end, step.interpolant()) for step in steps]
    gc.collect()
    assert [path(end)[1] for end, path in kept] == pytest.approx(
        [100 * math.exp(-end) for end, _ in kept]
    )


def test_a_scipy_that_ignores_the_sparse_factors_is_noticed(monkeypatch):
    monkeypatch.setattr(integration, "DENSE", 0)
    monkeypatch.setattr(BDF, "_step_impl", lambda self: (True, None))
    with pytest.raises(RuntimeError, match="has changed its BDF"):
        odecheck.solve(sis(1000, 2, 1))
