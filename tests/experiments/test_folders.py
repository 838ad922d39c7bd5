"""No order of commands on one folder loses a result, on this system or on a mock of another."""

import errno
import itertools
import os
import random
import shutil
import threading
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import abm
import experiments
from abm import ScenarioError
from abm.spreadsheet import as_csv
from experiments import folders
from experiments.cli import invoke
from experiments.commands.script import invoke_study
from experiments.commands.shared import Output
from experiments.report import Report, Table, files
from tests.builders import sis

FORMAT_1 = Path(__file__).with_name("sweeps") / "format-1"
USERS_NAMES = ["summary.csv", "scenario.toml", "report.html", "Cases.PNG", "curves.png", "log"]
SWEEP = "sweep {model} --vary beta=1,2 --seed 1 --workers 1 --replicates "


def small(value=1):
    return Report("Title", "Finding.", [Table("summary", "Numbers", pd.DataFrame({"x": [value]}))])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    """Stand in for drawing, which is most of a report's cost, with files that all differ."""
    numbers = itertools.count()

    def save(figure, folder):
        for kind in ("png", "pdf"):
            (folder / f"{figure.name}.{kind}").write_text(f"figure {next(numbers)}")
        return []

    monkeypatch.setattr(files, "_save_figure", save)


@pytest.fixture
def command(tmp_path):
    model = tmp_path / "model.toml"
    model.write_text(sis(20, 2, 2, duration=1).to_toml())
    (tmp_path / "cases.csv").write_text("time,cases\n0.25,1\n0.5,1\n0.75,2\n1,1\n")

    def run(line, out=tmp_path / "out"):
        words = [word.format(model=model, here=tmp_path) for word in line.split()]
        return invoke([*words, out] if words[0] == "new" else [*words, "--out", out])

    return run


def test_a_sweep_keeps_the_files_of_a_run_made_in_its_folder(command, tmp_path):
    out = tmp_path / "out"
    assert command(SWEEP + "4") == 0
    summary = (out / "summary.csv").read_bytes()
    assert command("run {model} --set beta=3") == 0
    run = {name: (out / name).read_bytes() for name in folders.read_index(out)["files"]}
    assert command(SWEEP + "4") == 0
    assert {name: (out / "earlier" / "2" / name).read_bytes() for name in run} == run
    assert (out / "summary.csv").read_bytes() == summary
    assert command(SWEEP + "4") == 0
    assert not (out / "earlier" / "3").exists()


def results(folder):
    """Count the files by name and content, less the records that a folder keeps of itself."""
    files = contents(folder).items()
    left_out = {"manifest.json", folders.INDEX, ".lock"}
    return Counter((path.name, content) for path, content in files if path.name not in left_out)


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 40))]
)
def test_no_order_of_commands_loses_a_file(seed, command, tmp_path, monkeypatch):
    chance, out, move = random.Random(seed), tmp_path / "out", Path.replace
    lines = [SWEEP + "4"] * 3 + [SWEEP + "6", SWEEP + "2 --until 2", "new sir", "study", "user"]
    lines += ["user", "run {model} --points 2", "run {model} --points 2 --set beta=3"]
    lines += ["analyze {model}", "extinction {model} --only times --replicates 4"]
    if seed % 20 == 0:
        lines += ["fit {model} {here}/cases.csv --fit beta=1:3 --starts 1"]
    if seed == 20:
        lines += ["check {model} --seed 1 --budget 1e6", "reproduce critical-travel --seed 1"]
    out.mkdir()
    lines = [SWEEP + "4" if seed else "analyze {model}", *chance.sample(lines, len(lines))]
    summary, redrawn = None, Counter()
    for step, line in enumerate(lines):
        if line == "user":
            (out / chance.choice(USERS_NAMES)).write_text(f"mine {step}")
            continue
        before, moves = results(out), itertools.count()
        last = chance.choice([None, None, chance.randrange(25)]) if step else None

        def interrupting(path, target, moves=moves, last=last):
            moved = move(path, target)
            if next(moves) == last:
                raise KeyboardInterrupt
            return moved

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", interrupting)
            code = (
                invoke_study(lambda: small(), ["--out", out]) if line == "study" else command(line)
            )
        now, lost = contents(out), before - results(out)
        if line.startswith("sweep") and now.get(out / "summary.csv") == summary:
            lost -= redrawn  # a sweep may redraw its own report, of the very same summary
        assert not [name for name, _ in lost], (step, line, last)
        if line.startswith("sweep") and code == 0:
            summary = now[out / "summary.csv"]
            redrawn = Counter((name, now[out / name]) for name in folders.read_index(out)["files"])
        refusable = line.endswith("--until 2") or (line.startswith("sweep") and not seed)
        refusable |= not (out / folders.INDEX).exists()  # a sweep was interrupted
        assert code in (0, 3, 130) or (code == 2 and refusable), (step, line)
    if seed:
        assert command(SWEEP + "4") == 0
        assert experiments.load_sweep(out).replicates.tolist() == [4, 4]


def test_reports_written_at_once_are_all_kept(tmp_path):
    pytest.importorskip("fcntl")
    small(0).write(tmp_path)
    threads = [threading.Thread(target=small(k).write, args=[tmp_path]) for k in range(1, 7)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sorted(pd.read_csv(path).x[0] for path in tmp_path.rglob("summary.csv")) == [*range(7)]


def test_a_released_sweep_resumes_and_keeps_its_summary(tmp_path, monkeypatch):
    out = shutil.copytree(FORMAT_1, tmp_path / "out")
    before, stored = results(out), experiments.load_sweep(out)
    record = stored.attrs
    monkeypatch.setattr(abm.version, "ENGINE_VERSION", record["engine_version"])
    arguments = {key: record[key] for key in ("until", "method", "from_dfe")}
    vary = {"gamma": stored.gamma.tolist()}
    with pytest.warns(UserWarning, match="1 of 3 points failed"):
        summary = experiments.sweep(out / "scenario.toml", vary, 40, out=out, **arguments)
    assert (summary.attrs["runs_kept"], summary.replicates.tolist()) == (64, [0, 40, 40])
    assert {name for name, _ in before - results(out)} <= {"failure.txt"}


def test_a_chunk_of_another_study_is_set_aside(command, tmp_path):
    assert command(SWEEP + "4") == 0
    foreign = next(FORMAT_1.glob("points/1/runs-0-15.*"))
    shutil.copy(foreign, tmp_path / "out" / "points" / "1")
    assert command(SWEEP + "4") == 0
    assert (tmp_path / "out" / "earlier" / "1" / foreign.name).read_bytes() == foreign.read_bytes()


@pytest.mark.parametrize("own_folder", [False, True])
def test_a_folder_that_would_fail_in_the_end_is_refused_at_once(own_folder, tmp_path):
    (tmp_path / "earlier").write_text("mine")
    with pytest.raises(ScenarioError, match="Rename the file"):
        Output(tmp_path, False, own_folder)
    with pytest.raises(ScenarioError, match="cannot write there"):
        Output(tmp_path / "new" / ("x" * 300), False, own_folder)
    assert os.listdir(tmp_path) == ["earlier"]


def test_a_read_only_folder_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def deny(path, *_):
        tries.append(path)
        assert len(tries) < 3
        raise PermissionError(errno.EACCES, "Access is denied")

    with monkeypatch.context() as patch, pytest.raises(ScenarioError, match="Access is denied"):
        patch.setattr(os, "name", "nt")  # where `tempfile` tries again and again
        patch.setattr(os, "mkdir", deny)
        Output(tmp_path, False)


def open_in_excel(monkeypatch, held):
    """Refuse to move the file `held`, as Windows does while a program has it open."""
    for name in ("rename", "replace"):

        def move(path, target, real=getattr(Path, name)):  # noqa: B008
            if held in (path, target):
                error = PermissionError(errno.EACCES, "It is being used", str(held))
                error.winerror = 32
                raise error
            return real(path, target)

        monkeypatch.setattr(Path, name, move)


def test_a_file_opened_during_the_work_costs_neither_report(tmp_path, monkeypatch):
    small(1).write(tmp_path)
    before, output = contents(tmp_path), Output(tmp_path, False)
    open_in_excel(monkeypatch, tmp_path / "summary.csv")
    with pytest.raises(ScenarioError, match="summary.csv is open.*new one is in"):
        output.emit(replace(small(2), command="again"))
    assert before.items() <= contents(tmp_path).items()
    assert pd.read_csv(tmp_path / "new-1" / "summary.csv").x[0] == 2
    with pytest.raises(ScenarioError, match="Close it"):
        Output(tmp_path, False)


def test_a_sweep_whose_summary_is_open_is_refused_at_once(command, tmp_path, monkeypatch, capsys):
    assert command(SWEEP + "4") == 0
    before = contents(tmp_path)
    open_in_excel(monkeypatch, tmp_path / "out" / "summary.csv")
    assert command(SWEEP + "6") == 2
    assert "Close it" in capsys.readouterr().err
    assert contents(tmp_path) == before


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_sweep_says_so_and_a_report_is_written(code, command, monkeypatch, capsys):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    assert command(SWEEP + "4") == 2
    assert "cannot lock files" in capsys.readouterr().err
    assert command("analyze {model}") == 0


@pytest.mark.parametrize("kind", [object, "category", "string"])
def test_only_a_table_with_accents_gets_a_byte_order_mark(kind):
    def written(column, city):
        return as_csv(pd.DataFrame({column: pd.Series([city, None], dtype=kind), "n": [1, 2]}))

    assert written("city", "Nimes") == b"city,n\nNimes,1\n,2\n"
    assert written("city", "Nîmes") == b"\xef\xbb\xbfcity,n\nN\xc3\xaemes,1\n,2\n"
    assert written("cité", "Nimes").startswith(b"\xef\xbb\xbfcit\xc3\xa9,")
