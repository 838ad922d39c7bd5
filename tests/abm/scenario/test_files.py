import tomllib
from pathlib import Path

import pytest

import abm
from abm import ScenarioError, limits
from abm.scenario.files import find, shipped

FROZEN = Path(__file__).with_name("format-1")
SIR = find("sir").read_text(encoding="utf-8").replace("one town", "Nîmes")


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "s.toml").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return abm.load(tmp_path / "s.toml")

    return load


def test_format_1_still_loads_and_means_the_same():
    scenario = abm.load(FROZEN / "scenario.toml")
    assert scenario.cities == ("A", "B", "C")
    people = scenario.strata.by_location(scenario.initial)
    assert people.tolist() == [[1792, 0, 8, 200], [716, 0, 4, 80], [0, 0, 0, 0]]
    assert scenario.strata.shape == (6, 2, 5)
    assert scenario.value("B.beta") == pytest.approx(0.3)
    # 50 of A's 1,000 are away, with 100 commuting trips and 10 house moves a day.
    from_a = [route["rate"] for route in scenario.graph.edges["A", "B"]["routes"]]
    assert from_a == pytest.approx([100 / 950, 10 / 950])
    assert scenario.parameters.names.series["weather"].curves.at(5) == 1.5
    assert [period.start for period in scenario.periods()] == [0, 2, 3, 4, 6, 7, 9]
    assert scenario.last_import == 6
    started = abm.load(FROZEN / "started.toml")
    assert (
        started.initial[started.strata.find("I", "A", "B", "all", 1)] == started.initial.sum() == 3
    )
    assert started.graph.edges["A", "B"]["routes"] == [{"rate": 0.5, "return": 2}]


@pytest.mark.parametrize("name", [*shipped(), *sorted(map(str, FROZEN.glob("*.toml")))])
def test_a_scenario_survives_being_written_out(load, name):
    scenario = abm.load(name)
    assert load(scenario.to_toml()) == scenario


@pytest.mark.parametrize(
    "saved",
    [
        *(SIR.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        SIR.replace("\n", "\r"),
        SIR.replace(" ", "\xa0"),
        SIR.replace("î", "i\u0302"),
        f"```toml\n{SIR}```\n",
    ],
    ids=range(7),
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(load, saved):
    assert load(saved) == abm.Scenario.from_dict(tomllib.loads(SIR))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("beta = 0.3", "beta = 0,3", r"line \d+.*Use a decimal point"),
        ("beta = 0.3", "beta = 3 / 10", "expression in quotes"),
        ("beta = 0.3", "β = 0.3", "Quote the name"),
        ('"day"', "“day”", "straight quotes"),
        ('"day"', r'"C:\data"', "path with /"),
        ("cities.Town", "cities.New York", "Quote the name"),
        ("duration = 160", "duration = " + "[" * 5000, "not valid TOML"),
        ("duration = 160", "duration = 0x" + "f" * 5000, "finite number"),
        ("duration = 160", "duration = 160\nformat = 2\nnovelty = 1", "format 2 is newer"),
        ("duration = 160", 'duration = 160\nroutes = "r.csv"', r"under \[tables\]"),
        ("duration", "duraton", "unknown key 'duraton'. Did you mean 'duration'"),
        ("infected", "infectd", "disease: unknown key 'infectd'. Did you mean 'infected'"),
        (SIR, "", "empty"),
    ],
    ids=range(13),
)
def test_a_broken_file_is_named_with_the_fix(load, old, new, message):
    with pytest.raises(ScenarioError, match=rf"s\.toml: .*{message}"):
        load(SIR.replace(old, new))


def test_a_missing_or_oversized_file_is_refused(tmp_path, monkeypatch):
    for name, message in [
        ("two-citys", "'two-cities'"),
        ("x.toml", "no such"),
        (tmp_path, "folder"),
    ]:
        with pytest.raises(ScenarioError, match=message):
            abm.load(name)
    monkeypatch.setattr(limits, "SCENARIO_BYTES", 10)
    with pytest.raises(ScenarioError, match="over the limit of 10"):
        abm.load("sir")
