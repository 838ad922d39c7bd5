"""What a command would refuse in the end, it refuses before the work."""

import pytest

import abm
from experiments.findings.analyze import Analysis
from experiments.findings.extinction import report
from experiments.sweeps import schedule
from tests.builders import sis

PLAIN = sis(50, 2, 2)
SEASONAL = sis(50, "2 + cos(t)", 2)
VARIED = sis(50, 2, 2, individuals={"infectiousness": {"distribution": "gamma", "shape": 1}})


@pytest.mark.parametrize(
    ("scenario", "line", "message"),
    [
        (PLAIN, "run --trace --scale 1e8", "Leave out --trace"),
        (PLAIN, "run --trace --method leap", "--method exact"),
        (PLAIN, "run --trace --replicates 1000000000", "fewer replicates"),
        ("france-22-regions", "run --trace --points 10000000", "fewer --points"),
        (VARIED, "run --method leap --scheduler local", "[individuals]"),
        (VARIED, "sweep --vary beta=1,2 --method leap", "[individuals]"),
        (PLAIN, "sweep --vary beta=1,2 --replicates 1000000000", "fewer replicates"),
        (PLAIN, "analyze --sensitivity --grid betta=1,2", "Did you mean 'beta'?"),
        (PLAIN, "analyze --sensitivity --grid beta=1,-1", "negative"),
        (PLAIN, "analyze --sensitivity --draw beta=uniform:-0.01:1 --seed 1", "negative"),
        (PLAIN, "analyze --threshold beta=-1:1", "negative"),
        (SEASONAL, "analyze --bifurcation population=10:100", "change with time"),
        (PLAIN, "extinction --only times --only rar", "Did you mean 'rare'?"),
        (PLAIN, "extinction --replicates 1000000000", "fewer replicates"),
        (PLAIN, "extinction --only early --only times --set initial.I=0", "no case"),
        (VARIED, "extinction --only times --only exact", "[individuals]"),
        (PLAIN, "extinction --start=-1", "--start: the start is -1"),
        (PLAIN, "extinction --start 5 --only times", "are for early extinction"),
        (PLAIN, "analyze --interventions", "no intervention repeats"),
        (SEASONAL, "extinction --only times --only persistence", "constant rates"),
        (VARIED, "extinction --only times --only rare", "[individuals]"),
        (VARIED, "extinction --only early --only times --method leap", "[individuals]"),
    ],
)
def test_it_is_refused_before_any_work(scenario, line, message, answer, monkeypatch, tmp_path):
    def work(*_, **__):
        pytest.fail("the work began")

    for name in ("simulate", "summarise", "trace"):
        monkeypatch.setattr(abm, name, work)
    monkeypatch.setattr(schedule, "fill", work)
    monkeypatch.setattr(Analysis, "basics", work)
    monkeypatch.setattr(report, "extinction_report", work)
    command, *words = line.split()
    assert message in answer(command, scenario, *words, "--out", tmp_path / "out", status=2)
    assert not (tmp_path / "out").exists()
