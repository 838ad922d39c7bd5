import pytest

from experiments.studies import sweep_overhead

pytest.importorskip("distributed")


def test_the_overhead_is_the_extra_time_over_the_extra_chunks(monkeypatch):
    """A stand-in sweep costs 1 s, and 5 ms for each chunk."""
    clock = [0.0]

    def sweep(scenario, vary, replicates, seed, chunk_size, **options):
        clock[0] += 1 + 0.005 * sweep_overhead.POINTS * replicates / chunk_size

    monkeypatch.setattr(sweep_overhead, "sweep", sweep)
    monkeypatch.setattr(sweep_overhead, "_cpu_seconds", lambda client: (clock[0], 0.0))
    assert sweep_overhead._cost_a_chunk(40, None) == pytest.approx([5, 0])


@pytest.mark.slow
def test_the_study_runs_on_a_real_cluster():
    report = sweep_overhead.study(chunks=40, repeats=2)
    assert len(report.tables[0].frame) == 3 and "1,000 cores" in report.finding
