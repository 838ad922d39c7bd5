"""The benchmarks compare like with like. Nothing here asserts a time."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

import odecheck
from experiments.benchmarks import agents, cliffs, noise, speed, workloads
from experiments.benchmarks.timing import Timing
from experiments.cli import invoke


@pytest.mark.parametrize(
    "workload", [workloads.sir(1000, 5, 50, 2, 1), workloads.two_cities(), workloads.ring(5)]
)
def test_the_peers_reactions_are_the_scenario(workload):
    def derivative(t, x):
        count, change = (
            dict(zip(workload.initial, x, strict=True)),
            dict.fromkeys(workload.initial, 0),
        )
        for rate, reactants, products, cases, people in workload.reactions:
            rate *= np.prod([count[name] for name in reactants])
            rate *= sum(map(count.get, cases)) / sum(map(count.get, people)) if cases else 1
            for name, sign in [*((n, -1) for n in reactants), *((n, 1) for n in products)]:
                change[name] += sign * rate
        return list(change.values())

    end = integrate.solve_ivp(derivative, (0, 50), list(workload.initial.values()), rtol=1e-9).y
    states = np.array([name[0] for name in workload.initial])
    totals = [end[states == state, -1].sum() for state in workload.scenario.states]
    assert totals == pytest.approx(
        odecheck.solve(workload.scenario, [50]).counts[0].sum(0), rel=1e-5
    )


@pytest.mark.parametrize(("beta", "agrees"), [(0.5, True), (0.55, False)])
def test_a_peer_with_another_model_is_noticed(monkeypatch, beta, agrees):
    def peer(workload):
        def run(runs, until):
            rng, (s, i) = np.random.default_rng(1), np.repeat([[190], [10]], runs, axis=1)
            while i.any():
                infects = rng.random(runs) * (beta * s / 200 + 0.25) > 0.25
                s, i = s - (i > 0) * infects, i + (i > 0) * (2 * infects - 1)
            return 200 - s

        return run

    monkeypatch.setattr(speed, "PEERS", {"numpy": (peer, 1, 10)})
    _, row = speed.compare(workloads.sir(200, 10, 1000, 2, 2000))
    assert row["means agree"] is agrees


def test_the_plain_mesa_model_has_as_many_events():
    workload = replace(workloads.two_cities(), outputs=2)
    events = speed.simulate(workload, 200, 10).n_events
    assert abs(agents.plain_mesa(workload, 10) - events.mean()) < 4 * events.std()


def test_the_cliffs_models_are_alike_but_not_the_same():
    sizes = [
        odecheck.solve(cliffs.one_city(force), [200]).counts[0, 0, -1]
        for force in cliffs.FORCES.values()
    ]
    assert len(set(np.round(sizes))) == len(sizes)
    assert sizes == pytest.approx([sizes[0]] * len(sizes), rel=0.1)


def test_each_cliff_is_beside_its_baseline(monkeypatch):
    monkeypatch.setattr(cliffs, "CITIES", (2, 3))
    monkeypatch.setattr(cliffs, "timed", lambda work: (Timing(1.0, 1.0, 1.0), work()))
    two, three = cliffs.cities(people=200, runs=8)
    assert (two["model"], two["of the first"]) == ("2 cities", 1)
    assert three["of the first"] == pytest.approx(1.5, rel=0.2)  # as the events go


def test_noise_is_timed_beside_the_same_model_without(monkeypatch):
    monkeypatch.setattr(noise, "timed", lambda work, repeats: (Timing(1.0, 1.0, 1.0), work()))
    row = noise.cost(noise._daily(cliffs.one_city(cliffs.FORCES["plain"], 5000), 8), 1)
    assert row["share of events/s"] == pytest.approx(1, abs=0.05)  # as the events go
    assert row["share of events/s"] != 1


def test_the_command(capsys, monkeypatch):
    monkeypatch.setattr(speed, "PEERS", {})
    monkeypatch.setitem(workloads.WORKLOADS, "sir", lambda: workloads.sir(100, 5, 10, 2, 8))
    assert invoke(["bench", "sir", "--json"]) == 0
    assert "M events/s" in json.dumps(json.loads(capsys.readouterr().out))
    assert invoke(["bench", "rign"]) == 2
    assert "Did you mean 'ring'" in capsys.readouterr().err
