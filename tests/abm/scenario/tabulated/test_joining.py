"""Several tables of cities, with columns by age."""

import pytest

import abm
from abm import ScenarioError
from abm.scenario.files import referenced_files

HEAD = """
duration = 10
[disease]
states = ["S", "I"]
infected = ["I"]
transitions = ["S -> I : beta * I / N"]
[parameters]
beta = 0.3
[ages]
groups = ["0-4", "5+"]
shares = [1, 9]
[tables]
{tables}
[[tables.cities]]
file = "a.csv"
[[tables.cities]]
file = "b.csv"
{more}
"""
FIRST = "city,population\n01,1000\nNew Town,2000\n"


@pytest.fixture
def load(tmp_path):
    def load(second, first=FIRST, tables="", more=""):
        (tmp_path / "a.csv").write_text(first)
        (tmp_path / "b.csv").write_text(second)
        (tmp_path / "s.toml").write_text(HEAD.format(tables=tables, more=more))
        return abm.load(tmp_path / "s.toml")

    return load


def people(scenario):
    return scenario.initial.reshape(scenario.strata.shape).tolist()


def test_tables_are_joined_by_name_in_the_order_of_the_first(load, tmp_path):
    found = load(
        "name,share.5+,Share 0-4,initial.I.0-4,R0\nNew Town,75%,25%,3,2\n01,,,,4\nTotal,1,1,3,\n",
        "city,population,beta\n01,1000,R0 / 10\nNew Town,2000,\n",
    )
    assert found.cities == ("01", "New Town")
    assert people(found) == [[[100, 0], [900, 0]], [[497, 3], [1500, 0]]]
    assert (found.value("01.beta"), found.value("New Town.beta")) == (0.4, 0.3)
    assert list(referenced_files(tmp_path / "s.toml")) == ["a.csv", "b.csv"]


def test_defaults_or_dropping_excuse_a_missing_row(load):
    found = load("city,beta\n01,1\n", more="defaults = { beta = 2 }")
    assert found.value("New Town.beta") == 2 and "defaults are used" in found.notes[0]
    assert load("city,beta\n01,1\nX,2\n", tables='drop = ["X", "New Town"]').cities == ("01",)


def test_merging_adds_up_each_age_group(load):
    found = load(
        "city,share.0-4,share.5+,initial.I.5+\n01,,,1\nNew Town,1,1,2\n",
        tables='merge = { All = ["01", "New Town"] }',
    )
    assert people(found) == [[[1100, 0], [1897, 3]]]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("city,beta\n01,1\n", r"b.csv: there is no row for 'New Town' \(.*a.csv, line 3\)"),
        ("city,beta\n01,1\nNew Town,1\nX,1\n", "b.csv, line 4.*a.csv has no row for 'X'"),
        ("city,beta\n1,1\nNew Town,1\n", "b.csv, line 2.*'1' differs from '01'.*zeros"),
        ("city,beta\n01,1\nNEWTOWN,1\n", "b.csv, line 3.*only by its case or spacing"),
        ("city,pop\n01,1\nNew Town,1\n", r"'pop' gives population.*ignore = \['pop'\]"),
        ("city,beta\n01,1\n01,2\n", "b.csv, line 3.*also at .*line 2"),
        ("city,share.0-4\n01,1\nNew Town,1\n", r"no column 'share.5\+'"),
        ("city,share.0-4,share.6+\n01,1,1\nNew Town,1,1\n", r"unknown age group '6\+'"),
        ("city,share.0-4,share.5+\n01,1,\nNew Town,1,1\n", "b.csv, line 2.*is empty"),
        ("city,share.0-4,share.5+\n01,1,-1\nNew Town,1,1\n", "b.csv, line 2.*not a share"),
        ("city,share.0-4,share.5+\n01,1,1\nNew Town,0,0\n", "b.csv, line 3.*not all 0"),
        ("city,initial.I.0-4\nNew Town,1\n01,101\n", "b.csv, line 3.*population is 100"),
        ("city,initial.I,initial.I.0-4\n01,1,1\nNew Town,,\n", "both initial.I and"),
    ],
)
def test_a_fault_names_its_file_and_line(load, second, message):
    with pytest.raises(ScenarioError, match=message):
        load(second)
