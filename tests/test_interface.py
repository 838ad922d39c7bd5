"""What all public functions and all results have in common."""

import importlib
import inspect
import re
import warnings

import pandas as pd
import pytest

import abm
import odecheck
from abm.progress import part, stages
from odecheck import extinction

MODULES = [
    "abm",
    "abm.tables",
    "odecheck",
    "odecheck.extinction",
    "odecheck.closed_forms",
    "experiments",
]
MODULES += ["experiments.cluster", "experiments.plots", "experiments.commands.script"]
CASES = pd.DataFrame({"time": [5, 10, 15, 20], "cases": [25, 64, 138, 216]})
SIS = """
duration = 5
[disease]
states = ["S", "I"]
infected = ["I"]
transitions = ["S -> I : beta * I / N", "I -> S : 1"]
[parameters]
beta = 1.5
[cities.town]
population = 20
initial = { I = 4 }
"""
RESULTS = {
    "simulate": lambda path: abm.simulate(path, 2, 7),
    "summarise": lambda path: abm.summarise(path, 2, 7),
    "trace": lambda path: abm.trace(path, 7),
    "solve": lambda path: odecheck.solve(path, until=2),
    "linear_noise": lambda path: odecheck.linear_noise(path, 2),
    "outbreak": odecheck.outbreak,
    "equilibria": lambda path: odecheck.equilibria(path)[1],
    "dfe": odecheck.dfe,
    "r0_alone": odecheck.r0_alone,
    "r0_grid": lambda path: odecheck.r0_grid(path, {"beta": [1, 2]}),
    "sensitivity": odecheck.sensitivity,
    "bifurcation": lambda path: odecheck.bifurcation(path, "beta", (1.2, 1.3)),
    "fit": lambda path: odecheck.fit(path, CASES, {"beta": (1, 2)}, starts=1, seed=7),
    "validate": lambda path: odecheck.validate(path, 7, budget=1e6),
    "branching": extinction.branching,
    "master_equation": extinction.master_equation,
    "extinction_times": lambda path: extinction.extinction_times(path, replicates=20, seed=7),
    "local_fadeouts": lambda path: extinction.local_fadeouts(path, replicates=5, seed=7),
}
SEEDED = ["simulate", "summarise", "trace", "fit", "validate", "extinction_times", "local_fadeouts"]


@pytest.mark.parametrize("name", MODULES)
def test_every_public_function_explains_its_arguments_and_its_result(name):
    module, missing = importlib.import_module(name), []
    found = [getattr(module, public) for public in module.__all__]
    functions = [item for item in found if inspect.isfunction(item)]
    for function in functions:
        text, signature = inspect.getdoc(function), inspect.signature(function)
        described = re.findall(r"^    \**(\w+):", text.partition("\nArgs:\n")[2], re.MULTILINE)
        missing += [
            (function.__name__, key) for key in signature.parameters if key not in described
        ]
        if signature.return_annotation is not None and "\nReturns:\n" not in text:
            missing.append((function.__name__, "Returns"))
    assert functions and missing == []


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_takes_a_path_and_says_where_it_came_from(name, tmp_path):
    path = tmp_path / "a&b.toml"
    path.write_text(SIS)
    result = RESULTS[name](path)
    table = result if isinstance(result, pd.DataFrame | pd.Series) else result.to_frame()
    expected = {"scenario": str(path), "version": abm.__version__}
    expected["seed"] = 7 if name in SEEDED else None
    assert len(table) and {key: table.attrs[key] for key in expected} == expected
    if table is not result:
        assert table.attrs == result.provenance | {"notes": list(result.notes)}
        assert "<table" in result._repr_html_() and "a&b" not in result._repr_html_()


def test_a_result_keeps_what_it_warned_of():
    scenario = abm.load("sir").to_dict() | {"interventions": [{"at": 5, "set": {"beta": 0}}]}
    scenario = abm.Scenario.from_dict(scenario)
    with warnings.catch_warnings(action="ignore"):
        notes = odecheck.dfe(scenario).attrs["notes"], odecheck.equilibria(scenario)[0].notes
    assert all("leaves out the interventions" in own[0] for own in notes)


def test_parts_of_the_work_add_up_to_the_whole():
    seen = []
    for item, advance in stages(lambda *pair: seen.append(pair), "ab", [1, 3]):
        if item == "b":
            part(advance, 1, 1, 2)(5, 10)
    assert seen == [(1, 4), (3.25, 4), (4, 4)]
