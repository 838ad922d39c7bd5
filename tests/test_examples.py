"""Follow the manual's examples in order, in an empty folder.

A `toml` block is saved under the file name in its first line, or else the last one in the text
before it; `# Add to NAME` appends. Of a shell block, the `fadeout` commands run. In the tutorial,
each line of a `text` block must be in what the last block printed.

The `>>>` examples in the source run too, with `abm`, `odecheck`, `experiments` and `np` at hand.
"""

import doctest
import importlib
import re
import shlex
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import abm
import experiments
import odecheck
from experiments import cli

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(.*?)^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
NOT_RUN = ("view", "bench", "reproduce")  # one never ends; the others have their own long tests
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for package in ("abm", "odecheck", "experiments")
    for path in (ROOT / package).rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)


def save(before, text):
    first = text.partition("\n")[0]
    names = re.findall(r"[\w-]+\.toml", before + first * first.startswith("#"))
    with open(names[-1] if names else "example.toml", "a" if "Add to" in first else "w") as file:
        file.write(text)


def commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        words = shlex.split(line.removeprefix("$ "), comments=True)
        if words and Path(words[0]).name == "fadeout" and words[1] not in NOT_RUN:
            yield words[1:]


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/tutorial.md",
        "docs/command-line.md",
        "docs/comparing.md",
        pytest.param("docs/maps.md", marks=pytest.mark.slow),
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names, ran = {"__name__": "example"}, 0
    for before, language, text in BLOCK.findall((ROOT / page).read_text(encoding="utf-8")):
        if language == "toml":
            save(before, text)
        elif language == "python":
            exec(compile(text, page, "exec"), names)
            ran += 1
        elif language == "text" and page.endswith("tutorial.md"):
            printed = " ".join(capsys.readouterr().out.split())
            assert [line for line in text.splitlines() if line not in printed] == []
        elif language in ("sh", "bash", "shell", "console", ""):
            capsys.readouterr()
            for words in commands(text):
                assert cli.invoke(words) == 0, (words, capsys.readouterr().err)
                ran += 1
    if page.endswith("command-line.md"):
        assert names["study"]().tables
    assert ran
    # A folder named as a module is imported in its place by any script that is run there.
    made = {path.name for path in tmp_path.iterdir() if path.is_dir()}
    assert not made & {"coverage", *sys.modules}


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_in_docstrings_run(module, tmp_path, monkeypatch):
    matplotlib.use("agg")
    names = {"abm": abm, "odecheck": odecheck, "experiments": experiments, "np": np}
    runner = doctest.DocTestRunner(None, False, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for found in doctest.DocTestFinder().find(importlib.import_module(module), extraglobs=names):
        (tmp_path / found.name).mkdir()
        monkeypatch.chdir(tmp_path / found.name)
        runner.run(found)
        pyplot.close("all")
    assert runner.tries and not runner.failures
