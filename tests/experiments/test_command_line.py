import json
import os
import signal
import subprocess
import sys

import pytest

import abm
from abm.scenario.files import find, referenced_files, shipped
from experiments import cli
from experiments.commands import shared
from experiments.commands.script import invoke_study
from experiments.report import Report, Status

FADEOUT = [sys.executable, "-m", "experiments"]


def modules_after(*arguments):
    code = (
        "import sys; from experiments.cli import invoke\n"
        "assert invoke(sys.argv[1:]) == 0\n"
        "print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, check=True)
    return set(done.stderr.decode().split())


def test_help_imports_nothing_heavy():
    assert not modules_after("--help") & {"numpy", "pydantic", "pandas", "numba", "matplotlib"}


def test_a_run_without_out_imports_no_plotting_and_no_mesa():
    assert not modules_after("run", "sir") & {"matplotlib", "mesa", "networkx"}


@pytest.mark.parametrize("name", cli.COMMANDS)
def test_every_command_has_help(name, capsys):
    assert cli.invoke([name, "--help"]) == 0
    assert f"Usage: fadeout {name}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run two-citys", "Did you mean 'two-cities'?"),
        ("run missing.toml", "no such file"),
        ("run sir --set beta", "NAME=VALUE"),
        ("run sir --set betta=1", "Did you mean 'beta'?"),
        ("run sir --set beta=1 --set beta=2", "twice"),
        ("run sir --set beta=nan", "finite"),
        ("run sir --set beta=-1", "negative"),
        ("run sir --set beta=0,3", "','"),
        ("run sir --scale 0", "scale"),
        ("run sir --scale nan", "scale"),
        ("run sir --until inf", "--until"),
        ("run sir --until -1", "--until"),
        ("run sir --replicates 0", "--replicates"),
        ("run sir --replicates 1000000000000", "over the limit"),
        ("run sir --seed -1", "--seed"),
        ("run sir --method lep", "Did you mean 'leap'?"),
        ("run sir --trace", "--out"),
        ("run sir --nonsense", "No such option"),
        ("check sir --set-agents beta", "--set-agents 'beta'"),
        ("view sir --step 0", "--step is 0"),
        ("walk", "No such command"),
    ],
)
def test_bad_input_is_one_message_and_exit_2(arguments, message, capsys):
    assert cli.invoke(arguments.split()) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert not printed.out


def test_settings_are_numbers_or_expressions():
    found = shared.parse_settings(["A.population=2e3", "g = 0.5", "a=b.beta=1/4"])
    assert found == {"A.population": 2000, "g": 0.5, "a=b.beta": "1/4"}


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*FADEOUT, "list"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert done.returncode == 141
    assert all(line.startswith(b"Working: ") for line in done.stderr.splitlines())


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_stops_a_long_run_and_writes_nothing(tmp_path):
    command = [*FADEOUT, "run", "two-cities", "--scale", "1e5", "--out", tmp_path / "out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert any(line.startswith(b"Simulating: ") for line in process.stderr)
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, out) == (130, b"")
    assert b"Traceback" not in err
    assert not list(tmp_path.iterdir())


def test_a_study_gets_options_from_its_signature_and_exits_with_its_status(capsys):
    def study(seed: int | None = None, sizes: tuple[int, ...] = (1, 2), progress=None):
        progress(1, 1)
        return Report("T", "F", data={"sizes": sizes}, seed=seed, status=Status.INCONCLUSIVE)

    assert invoke_study(study, ["--seed", "4", "--json"]) == 3
    printed = json.loads(capsys.readouterr().out)
    assert (printed["seed"], printed["sizes"], printed["exit_code"]) == (4, [1, 2], 3)


def test_list_shows_every_shipped_scenario(capsys):
    assert cli.invoke(["list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(shipped())


@pytest.mark.parametrize("name", shipped())
def test_a_new_copy_is_commented_and_the_same_scenario(name, tmp_path):
    copy = tmp_path / "deep" / "mine.toml"
    assert cli.invoke(["new", name, copy]) == 0
    assert "# Everyone starts in the first state" in copy.read_text(encoding="utf-8")
    assert abm.load(copy) == abm.load(name)


def test_the_extras_in_a_new_copy_work_once_uncommented(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli.invoke(["new", "mine.toml"]) == 0
    text, extras = (tmp_path / "mine.toml").read_text().split("signs to use it.\n")
    (tmp_path / "mine.toml").write_text(text + "\n" + extras.replace("#", ""))
    scenario = abm.load("mine.toml")
    assert (scenario.cities, len(scenario.interventions)) == (("A", "B", "Village"), 1)


def test_new_overwrites_neither_a_scenario_nor_a_table(tmp_path, capsys):
    name = next(name for name in shipped() if referenced_files(name))
    for number, taken in enumerate([find(name).name, *referenced_files(name)]):
        mine = tmp_path / str(number) / taken
        mine.parent.mkdir(parents=True)
        mine.write_text("mine")
        assert cli.invoke(["new", name, tmp_path / str(number)]) == 2
        assert "already exists" in capsys.readouterr().err
        assert [path for path in (tmp_path / str(number)).rglob("*") if path.is_file()] == [mine]
        assert mine.read_text() == "mine"


def test_new_writes_in_a_table_from_outside_the_folder(tmp_path):
    (tmp_path / "towns.csv").write_text("city,population\nX,10\n")
    (tmp_path / "a").mkdir()
    original, copy = tmp_path / "a" / "s.toml", tmp_path / "b" / "c" / "s.toml"
    original.write_text(
        'duration = 1\n[disease]\nstates = ["S"]\n[tables]\ncities = "../towns.csv"'
    )
    assert cli.invoke(["new", original, copy]) == 0
    assert abm.load(copy) == abm.load(original)
    assert not (tmp_path / "b" / "towns.csv").exists()


@pytest.mark.parametrize(("form", "encoding"), [("```toml\n{}```\n", "utf-8"), ("{}", "utf-16")])
def test_new_copies_a_file_that_was_pasted_or_saved_oddly(form, encoding, tmp_path):
    (tmp_path / "odd.toml").write_text(form.format(find("sir").read_text()), encoding=encoding)
    assert cli.invoke(["new", tmp_path / "odd.toml", tmp_path / "copy.toml"]) == 0
    assert abm.load(tmp_path / "copy.toml") == abm.load("sir")
