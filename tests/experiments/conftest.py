import json

import pytest

from experiments.cli import invoke


@pytest.fixture
def saved(tmp_path):
    """Give what a command takes for a scenario: its name, or a file that holds it."""

    def save(scenario):
        if isinstance(scenario, str):
            return scenario
        (tmp_path / "model.toml").write_text(scenario.to_toml(), encoding="utf-8")
        return tmp_path / "model.toml"

    return save


@pytest.fixture
def answer(capsys, saved):
    """Run a command on a scenario, and give its strict JSON or, for bad input, its message."""

    def ask(command, scenario, *words, status=0):
        code = invoke([command, saved(scenario), *words, "--json"])
        out, err = capsys.readouterr()
        assert code == status, err
        return err if status == 2 else json.loads(out, parse_constant=pytest.fail)

    return ask
