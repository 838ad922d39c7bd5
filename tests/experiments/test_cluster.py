"""A real scheduler and two worker processes, all on loopback."""

import logging
import operator
import os
import socket
import sys

import numpy as np
import pandas as pd
import pytest

import abm
import experiments
from abm import ScenarioError, version
from experiments import cluster
from experiments.cli import invoke
from experiments.pools import remote as pools
from tests.builders import build, sis, town

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

STUDY = {"vary": {"g": "0:0.1:6"}, "replicates": 64, "seed": 1, "until": 200}


@pytest.fixture(scope="module")
def client():
    with pools.connect("local", 2) as pool:
        yield pool.client


def worker_processes(client):
    client.wait_for_workers(2, timeout=120)
    return [psutil.Process(number) for number in client.run(os.getpid).values()]


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_local_cluster_is_two_processes_that_listen_on_loopback_only(client):
    processes = {psutil.Process(), *worker_processes(client)}
    assert len(processes) == 3
    for process in processes:
        listening = [link for link in process.net_connections() if link.status == "LISTEN"]
        assert {link.laddr.ip for link in listening} == {"127.0.0.1"}


def test_an_ensemble_equals_the_local_one(client):
    options = {"seed": 3, "times": [0, 2, 5], "first_replicate": 5, "stop_at_extinction": True}
    scenario, seen = sis(50, 1.2, 2), []
    local = abm.simulate(scenario, 70, **options)
    with cluster.simulator(client.scheduler.address) as simulate:
        remote = simulate(scenario, 70, progress=lambda *step: seen.append(step), **options)
    pd.testing.assert_frame_equal(remote.outcomes(), local.outcomes(), check_exact=True)
    pd.testing.assert_frame_equal(remote.to_frame(), local.to_frame(), check_exact=True)
    np.testing.assert_array_equal(remote.incidence, local.incidence)
    assert len(seen) == 5 and seen[-1] == (70, 70)


def test_a_summary_equals_the_moments_of_the_local_runs(client):
    local = abm.simulate(sis(50, 1.2, 2), 49, 3, [0, 5])  # the last chunk has one run
    remote = cluster.summarise(sis(50, 1.2, 2), 49, 3, [0, 5], scheduler=client)
    pd.testing.assert_frame_equal(remote.outcomes(), local.outcomes(), check_exact=True)
    pd.testing.assert_frame_equal(remote.arrivals(), local.arrivals())
    np.testing.assert_allclose(remote.mean, local.counts.mean(axis=0), rtol=1e-12)
    np.testing.assert_allclose(remote.sd, local.counts.std(axis=0, ddof=1), rtol=1e-12)


@pytest.mark.parametrize("command", ["run", "extinction"])
def test_a_command_gives_the_same_on_a_scheduler(command, client, capsys):
    words = [command, "sir", "--set", "population=60", "--replicates", "40", "--seed", "1"]
    assert invoke(words) == 0
    local, before = capsys.readouterr().out, tasks_done(client)
    assert invoke([*words, "--scheduler", client.scheduler.address]) == 0
    assert capsys.readouterr().out == local
    assert tasks_done(client) != before


def test_an_ensemble_with_no_seed_shares_the_one_it_reports(client):
    remote = cluster.simulate(sis(50, 2, 5), 40, scheduler=client)
    np.testing.assert_array_equal(
        remote.counts, abm.simulate(sis(50, 2, 5), 40, remote.seed).counts
    )


def test_a_bad_rate_on_a_worker_gives_its_own_message(client):
    scenario = build("SI", "I", ["S -> I : sqrt(5 - I)"], town(30, I=1), duration=1000)
    broken = build("SI", "I", ["S -> I : sqrt(5.5 - I)"], town(30, I=1))
    assert cluster.simulate(scenario, 16, 1, scheduler=client).peak.tolist() == [5] * 16
    with pytest.raises(ScenarioError, match=r"sqrt\(5.5 - I\)"):
        cluster.simulate(broken, 32, 1, scheduler=client)


def test_a_worker_with_another_engine_is_refused(client, monkeypatch, tmp_path):
    monkeypatch.setattr(version, "ENGINE_VERSION", 999)
    with pytest.raises(ScenarioError, match="a worker has .* engine 999. Install the same"):
        experiments.sweep("sir", {"beta": [0.1]}, out=tmp_path, scheduler=client)
    assert not list(tmp_path.rglob("*.parquet"))


def test_losing_a_worker_in_mid_sweep_loses_nothing(client, tmp_path, monkeypatch):
    experiments.sweep("two-cities", out=tmp_path / "local", **STUDY)
    monkeypatch.setattr(pools, "INLINE_BYTES", 0)  # so the scenario lives on the workers
    monkeypatch.chdir(tmp_path)  # the workers' directory is another, so they cannot see "remote"
    worker_processes(client)
    killed = []

    def kill_a_busy_worker(done, total):
        if not killed and done > total / 5:
            busy = [address for address, keys in client.processing().items() if keys]
            if busy:
                victim = psutil.Process(client.run(os.getpid, workers=busy[:1])[busy[0]])
                victim.kill()
                killed.append((victim, done / total))

    summary = experiments.sweep(
        "two-cities", out="remote", scheduler=client, progress=kill_a_busy_worker, **STUDY
    )
    ((victim, share),) = killed
    assert share < 1 and not victim.is_running()
    assert set(summary.status) == {"ok"}
    local, remote = (tmp_path / name / "summary.csv" for name in ("local", "remote"))
    assert remote.read_bytes() == local.read_bytes()
    assert client.status == "running"


def test_a_task_that_kills_its_worker_fails_alone(client, monkeypatch):
    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    worker_processes(client)
    pool = pools.Cluster(client)
    ((_, result),) = pool.map(operator.call, os._exit, [1])
    assert isinstance(result, ScenarioError) and "workers died" in str(result)
    assert dict(pool.map(operator.mul, 2, range(20))) == {k: 2 * k for k in range(20)}


def test_losing_the_scheduler_is_one_clear_error(monkeypatch, caplog):
    with pools.local_cluster(0) as empty, pools.connect(empty.scheduler_address) as pool:
        drain = pools._drain

        def closing_drain(finished):
            empty.close()
            return drain(finished)

        monkeypatch.setattr(pools, "_drain", closing_drain)
        with caplog.at_level(logging.WARNING), pytest.raises(ScenarioError, match="was lost"):
            list(pool.map(max, 0, range(9)))
    assert "no workers yet" in caplog.text


def test_an_address_where_nothing_listens_is_refused(monkeypatch):
    monkeypatch.setattr(pools, "CONNECT_SECONDS", 0.3)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(ScenarioError, match="no Dask scheduler answers"):
            cluster.simulate(sis(5, 1, 1), scheduler=address)


def test_without_the_extra_the_message_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ScenarioError, match="cluster extra"):
        cluster.simulate(sis(5, 1, 1), scheduler="local")


def test_a_comparison_equals_the_local_one(client):
    arms = {"a": sis(50, 2, 2), "b": sis(50, 1, 2)}
    here, there = (experiments.compare(arms, 40, 1, scheduler=where) for where in (None, client))
    pd.testing.assert_frame_equal(here.to_frame(), there.to_frame())
