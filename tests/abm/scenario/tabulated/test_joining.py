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


BY_AGE = "city,share.0-4,share.5+,cover\n01,10,90,0.2\nNew Town,90,10,{}\n"


@pytest.mark.parametrize("text", ["cover * share * population", "share * population * beta"])
def test_merging_never_multiplies_two_means(load, text):
    keys = {
        "first": "city,population,beta\n01,1000,cover\nNew Town,2000,cover\n",
        "tables": 'merge = { All = ["01", "New Town"] }',
        "more": f'defaults = {{ initial = {{ I = {{ 0-4 = "{text}" }} }} }}',
    }
    assert people(load(BY_AGE.format(0.2), **keys)) == [[[1520, 20 + 360], [1100, 0]]]
    with pytest.raises(ScenarioError, match=r"initial.I.0-4 .* both their ages and cover"):
        load(BY_AGE.format(0.8), **keys)


@pytest.mark.parametrize(("take", "count"), [(0.5, 100 + 800), (1, None)])
def test_merging_notes_a_count_from_two_means(load, take, count):
    found = load(
        f"city,cover,take\n01,0.2,0.5\nNew Town,0.8,{take}\n",
        tables='merge = { All = ["01", "New Town"] }',
        more='defaults = { initial = { I = "cover * take * population" } }',
    )
    assert any("means of cover and take" in slip for slip in found.slips) == (count is None)
    assert count in (None, sum(cases for _, cases in people(found)[0]))


def test_defaults_and_overrides_touch_only_the_ages_that_they_name(load):
    table = "city,initial.I.5+\n01,7\nNew Town,\n"
    found = load(table, more="defaults = { initial = { I = { 0-4 = 2 } } }")
    assert people(found) == [[[98, 2], [893, 7]], [[198, 2], [1800, 0]]]
    assert people(load(table, more="[cities.01]\ninitial.I.0-4 = 3"))[0] == [[97, 3], [893, 7]]
    assert people(load(table, more="[cities.01]\ninitial.I = 10"))[0] == [[99, 1], [891, 9]]
    with pytest.raises(ScenarioError, match=r"`defaults` for initial.I.5\+"):
        load("city,initial.I.5+\n01,7\n", more="defaults = { initial = { I = { 0-4 = 2 } } }")
    found = load("city,initial.I.5+\n01,7\n", more="defaults = { initial = { I = 10 } }")
    assert people(found) == [[[100, 0], [893, 7]], [[199, 1], [1791, 9]]]


@pytest.mark.parametrize(
    ("row", "total"),
    [("0.33,0.66", ""), ("20,81", ""), ("400,1550", ""), ("0.2,0.3", "0.5"), ("400,16", "416")],
)
def test_shares_that_do_not_add_up_are_a_slip(load, row, total):
    slips = load(f"city,share.0-4,share.5+\n01,,\nNew Town,{row}\n").slips
    assert len(slips) == bool(total)
    assert all(f"line 3: the age shares of 'New Town' add up to {total}," in s for s in slips)


def test_unused_columns_named_for_the_ages_are_a_slip(load):
    table = "city,age_0_4,age 5+\n01,1,2\nNew Town,1,2\n"
    assert "'share.0-4'" in load(table).slips[0]
    assert not load(table, more='ignore = ["age_0_4", "age 5+"]').slips


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("city,beta\n01,1\n", r"b.csv: there is no row for 'New Town' \(.*a.csv, line 3\)"),
        ("city,beta\n01,1\nNew Town,1\nX,1\n", "b.csv, line 4.*a.csv has no row for 'X'"),
        ("city,beta\n1,1\nNew Town,1\n", "b.csv, line 2.*'1' differs from '01'.*zeros"),
        ("city,beta\n01,1\nNEWTOWN,1\n", "b.csv, line 3.*only by its case or spacing"),
        ("city,pop\n01,1\nNew Town,1\n", r"'pop' gives population.*ignore = \['pop'\]"),
        ("city,beta\n01,1\n01,2\n", "b.csv, line 3.*also at .*line 2"),
        ("city,I.0-4\n01,1\nNew Town,1\n", "Did you mean 'initial.I.0-4'"),
        ("city,shares.0-4,shares.5+\n01,1,1\nNew Town,1,1\n", "Did you mean 'share.0-4'"),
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
