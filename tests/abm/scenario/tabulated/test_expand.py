import math
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import abm
from abm import ScenarioError
from abm.scenario.files import referenced_files

HEAD = """
duration = 10
time_unit = "week"
[disease]
states = ["S", "I"]
infected = ["I"]
transitions = ["S -> I : beta * I / N"]
[parameters]
beta = 0.3
"""
CITIES = "city,population\nA,1000\nB,2000\nC,500\n"
PLAIN = '[tables]\ncities = "cities.csv"\nroutes = "routes.csv"\n'
SET = '[tables]\ncities = "cities.csv"\n{}\n[tables.routes]\nfile = "routes.csv"\n'
ROUTES = SET.format("")


@pytest.fixture
def load(tmp_path):
    def load(text=PLAIN, cities=CITIES, routes="from,to,rate\nA,B,0.1\n", **others):
        for name, content in {"cities": cities, "routes": routes, **others}.items():
            (tmp_path / f"{name}.csv").write_text(content, encoding="utf-8")
        (tmp_path / "s.toml").write_text(HEAD + text, encoding="utf-8")
        return abm.load(tmp_path / "s.toml")

    return load


def rates(scenario):
    return {row["from"] + row["to"]: row["rate"] for row in scenario.to_dict()["routes"]}


def settled_away(scenario, home):
    """Solve the balance of leaving and returning for one city's residents."""
    routes = [row for row in scenario.to_dict()["routes"] if row["from"] == home]
    odds = {row["to"]: row["rate"] / row["return"] for row in routes}
    at_home = scenario.value(f"{home}.population") / (1 + sum(odds.values()))
    return {city: at_home * ratio for city, ratio in odds.items()}


def test_plain_tables_mean_what_the_same_keys_mean_in_the_file(load):
    tabled = load(
        PLAIN + "[cities.B]\nbeta = 0.7\ninitial = { I = 2 }",
        "city,population,initial.I,beta\nA,1000,5,\nB,2000,9,0.5\n",
        "from,to,rate,return,states\nA,B,0.1,2 * beta,\nB,A,beta / 2,,S I\n",
    )
    written = load("""
[cities]
A = { population = 1000, initial = { I = 5 } }
B = { population = 2000, initial = { I = 2 }, beta = 0.7 }
[[routes]]
from = "A"
to = "B"
rate = 0.1
return = "2 * beta"
[[routes]]
from = "B"
to = "A"
rate = "beta / 2"
states = ["S", "I"]
""")
    assert tabled == written
    assert tabled.notes == ()
    assert set(tabled.table_hashes) == {"cities.csv", "routes.csv"}


def test_columns_are_found_in_any_case_by_synonym_and_through_other_columns(load):
    scenario = load(cities="Name,POP,Initial I,BETA,R zero\nA,10,1,R_zero / 4,2\nB,20,0,,3\n")
    assert scenario.initial.tolist() == [9, 1, 20, 0]
    assert [scenario.value("A.beta"), scenario.value("B.beta")] == [0.5, 0.3]


@pytest.mark.parametrize(
    ("column", "meant"),
    [("btea", "beta"), ("beta (per day)", "beta"), ("I", "initial.I"), ("I0", "initial.I")],
)
def test_a_misspelt_column_is_refused_unless_it_is_ignored(load, column, meant):
    cities = f"city,population,{column}\nA,10,1\nB,10,1\n"
    with pytest.raises(ScenarioError, match=f"Did you mean '{meant}'"):
        load(cities=cities)
    text = f'[tables.cities]\nfile = "cities.csv"\nignore = ["{column}"]'
    assert load(text, cities).notes == ()


def test_a_states_column_is_not_taken_for_a_parameter_in_another_case(load):
    with pytest.raises(ScenarioError, match="nothing uses the column 'I'"):
        load("i = 1\n" + PLAIN, "city,population,I\nA,10,1\nB,10,1\n")


def test_any_other_unused_column_is_noted(load):
    scenario = load(cities="city,population,area\nA,10,1\nB,10,1\n")
    assert scenario.notes == ("cities.csv: nothing uses the column 'area'.",)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"cities": CITIES + "\nD,2.5\n"}, r"cities\.csv, line 6: .*2\.5 is not a count"),
        ({"cities": CITIES + "A,1\n"}, r"line 5.*'A' is also at .*line 2"),
        ({"cities": "city,population,initial.I\nA,1,0\nB,1,2\n"}, r"line 3: .*add up to 2"),
        ({"cities": "city,population,beta\nA,1,bta\nB,1,\n"}, r"line 2: .*Did you mean 'beta'"),
        ({"cities": "city,population\nA,1\nB,\n"}, r"line 3: .*'population' is missing"),
        ({"routes": "from,to,rate\nA,B,1\nB,A,-1\n"}, r"routes\.csv, line 3: .*negative"),
        ({"routes": "from,to,rate\nA,B,1\nA,B,2\n"}, r"line 3: duplicate .*line 2"),
        ({"routes": "from,to,rate\nA,B,1\nA,D,2\n"}, r"line 3: unknown city 'D'.*\['C'\]"),
        ({"routes": "from,to,rate,retrun\nA,B,1,2\n"}, "Did you mean 'return'"),
        ({"routes": "from,to,flow\nA,B,1\n"}, "measures travel, and how"),
        ({"routes": "from,to,away\nA,B,1\n"}, "line 2: .*Give `stay`"),
        ({"routes": "from,to,away,stay\nA,B,1000,1\n"}, "1,000 people away, but only 1,000"),
        ({"routes": "from,to,commuters,stay\nA,B,1,1\n"}, "Add `share_of_day`"),
        ({"routes": "from,to,trips\nA,B,1\nA,B,2\n"}, "line 3: duplicate .*add_repeats"),
        ({"cities": CITIES + "01,5\n", "routes": "from,to,rate\n1,A,1\n"}, "leading zero"),
        ({"text": PLAIN + "[cities.a]\nbeta = 1"}, "Did you mean 'A'"),
        ({"text": PLAIN + 'drop = ["D"]'}, "tables.drop: unknown city 'D'"),
        ({"text": PLAIN + 'drop = ["C"]\nmerge = { D = ["C"] }'}, "merged or dropped twice"),
        ({"text": PLAIN.replace("routes.csv", "x.csv")}, r"x\.csv: there is no such file"),
        ({"text": ROUTES + "stya = 1"}, "Did you mean 'stay'"),
        ({"text": ROUTES + "per = 7"}, "`per` has no effect"),
        ({"text": ROUTES + 'stay = "beta"'}, "no parameter in it"),
    ],
)
def test_a_fault_names_its_place_and_cause(load, files, message):
    with pytest.raises(ScenarioError, match=message):
        load(**files)


@pytest.mark.parametrize(
    ("settings", "away_for_each"),
    [
        ('kind = "away"\nstay = 3', 1),
        ('kind = "commuters"\nstay = 0.25\nshare_of_day = "8 / 24"', 1 / 3),
        ('kind = "trips"\nstay = 2', 2),
        ('kind = "trips"\nreturn = 0.5\nper = 7', 2 / 7),
    ],
)
def test_settled_travel_gives_back_the_published_counts(load, settings, away_for_each):
    routes = "origin,destination,flow\nA,A,700\nA,B,200\nA,C,100\nB,A,0\n"
    scenario = load(ROUTES + settings, routes=routes)
    expected = {"B": 200 * away_for_each, "C": 100 * away_for_each}
    assert settled_away(scenario, "A") == pytest.approx(expected)
    assert len(scenario.routes) == 2
    assert scenario.notes == ("routes.csv: left out 1 diagonal rows, from a place to itself.",)


def test_two_tables_share_the_people_at_home(load):
    both = '[[tables.routes]]\nfile = "{}.csv"\nstay = {}\n'
    text = '[tables]\ncities = "cities.csv"\n' + both.format("routes", 1) + both.format("more", 5)
    scenario = load(text, routes="from,to,away\nA,B,300\n", more="from,to,away\nA,C,200\n")
    assert settled_away(scenario, "A") == pytest.approx({"B": 300, "C": 200})


def test_trips_with_no_stay_move_house_and_repeats_may_be_added(load):
    scenario = load(ROUTES + "add_repeats = true", routes="from,to,trips\nA,B,4\nA,B,6\n")
    assert scenario.to_dict()["routes"] == [{"from": "A", "to": "B", "rate": 0.01}]
    assert "house move" in scenario.notes[0]


@pytest.mark.parametrize(
    ("settings", "matrix"),
    [
        ("", ",A,B,C\nA,-,20,\nB,10,5,0\nC,0,0,0\n"),
        ("", "Trips\n\nfrom\\to,a,b,Total\nA,,20,20\nB,10,,10\nTotal,10,20,30\n"),
        ('rows = "to"', ",A,B\nA,0,10\nB,20,0\n"),
    ],
)
def test_a_matrix_means_what_the_long_form_means(load, settings, matrix):
    scenario = load(ROUTES + 'kind = "trips"\n' + settings, routes=matrix)
    assert rates(scenario) == {"AB": 20 / 1000, "BA": 10 / 2000}
    assert any("each row of the matrix" in note for note in scenario.notes) == (not settings)


MERGING = "city,population,initial.I,beta\nA,1000,0,1\nB,1500,1,2\nC,500,2,6\nD,9,0,1\n"


def test_merged_cities_add_counts_and_average_parameters(load):
    text = (
        SET.format('merge = { BC = ["B", "C"] }\ndrop = ["D"]') + "stay = 1\n[cities.BC]\nlat = 4"
    )
    routes = "from,to,away\nA,B,10\nA,C,20\nB,C,99\nA,D,7\nBC,A,40\n"
    scenario = load(text, MERGING, routes)
    merged = {"population": 2000, "initial": {"I": 3}, "beta": 3, "lat": 4}
    assert scenario.to_dict()["cities"]["BC"] == merged
    assert scenario.cities == ("A", "BC")
    assert settled_away(scenario, "A") == pytest.approx({"BC": 30})
    assert settled_away(scenario, "BC") == pytest.approx({"A": 40})
    assert [note.split()[-1] for note in scenario.notes] == ["people.", "place.", "city."]


def test_merged_rates_keep_the_number_of_departures(load):
    routes = "from,to,rate\nA,B,0.1\nA,C,0.2\nB,A,0.4\nC,A,0.8\n"
    scenario = load(SET.format('merge = { B = ["B", "C"] }'), MERGING, routes)
    assert rates(scenario) == pytest.approx({"AB": 0.3, "BA": (1500 * 0.4 + 500 * 0.8) / 2000})


EQUATOR = "city,population,lat,lon\nA,1000,0,0\nB,2000,0,1\nC,500,0,3\nD,4000,0,-4\n"
MODEL = (
    '[tables]\ncities = "cities.csv"\n[tables.routes]\nkind = "away"\nstay = 2\nper_person = 0.1\n'
)


@pytest.mark.parametrize(
    ("settings", "pull"),
    [
        ('model = "gravity"', {"B": 2000, "C": 500 / 9, "D": 4000 / 16}),
        (
            'model = "gravity"\ndistance_exponent = 1\npopulation_exponent = 0.5\nnearest = 2',
            {"B": math.sqrt(2000), "C": math.sqrt(500) / 3},
        ),
        (  # m n / ((m + s) (m + n + s)), with s the people who live nearer
            'model = "radiation"',
            {"B": 2000 / (1000 * 3000), "C": 500 / (3000 * 3500), "D": 4000 / (3500 * 7500)},
        ),
    ],
)
def test_a_model_shares_out_travellers_by_its_formula(load, settings, pull):
    expected = {city: 100 * value / sum(pull.values()) for city, value in pull.items()}
    assert settled_away(load(MODEL + settings, EQUATOR), "A") == pytest.approx(expected)


def test_distances_follow_great_circles_and_ties_are_even(load):
    cities = "city,population,lat,lon\nA,100,80,0\nB,100,80,180\nC,100,60,0\n"
    for model in ("gravity", "radiation"):
        scenario = load(MODEL + f'model = "{model}"', cities)
        assert settled_away(scenario, "A") == pytest.approx({"B": 5, "C": 5})


def test_a_model_says_what_it_lacks(load):
    with pytest.raises(ScenarioError, match="position of 'A'"):
        load(MODEL + 'model = "gravity"')
    with pytest.raises(ScenarioError, match="same point"):
        load(MODEL + 'model = "gravity"', EQUATOR + "E,5,0,0\n")


def test_graphml_gives_cities_and_routes(load, tmp_path):
    graph = nx.DiGraph([("A", "B", {"weight": 10.0})])
    nx.set_node_attributes(graph, 100, "population")
    nx.write_graphml(graph, tmp_path / "g.graphml")
    text = '[tables]\ncities = "g.graphml"\nroutes = { file = "g.graphml", kind = "trips" }'
    assert rates(load(text)) == {"AB": 0.1}


@pytest.mark.parametrize(
    ("settings", "table"),
    [
        ("", "week,open\n2,0\n0,1\n"),
        ("start = 2024-01-01", "date,x\n1 Jan 2024,1\n15 Jan 2024,0\n"),
    ],
)
def test_a_series_comes_from_times_or_dates(load, settings, table):
    scenario = load(PLAIN + '[series.term]\nfile = "term.csv"\nperiod = 4\n' + settings, term=table)
    assert scenario.to_dict()["series"] == {
        "term": {"times": [0, 2], "values": [1, 0], "period": 4}
    }


def test_the_shipped_example_copies_with_its_tables(tmp_path):
    files = referenced_files("commuter-towns")
    files["copy.toml"] = abm.scenario.files.find("commuter-towns")
    for name, path in files.items():
        (tmp_path / name).write_bytes(path.read_bytes())
    scenario = abm.load(tmp_path / "copy.toml")
    assert scenario == abm.load("commuter-towns")
    assert settled_away(scenario, "Millford")["Highbridge"] == pytest.approx(260 / 3)


def test_tables_may_be_named_from_python(load, tmp_path, monkeypatch):
    scenario = load()
    data = {
        key: value for key, value in scenario.to_dict().items() if key not in ("cities", "routes")
    }
    monkeypatch.chdir(tmp_path)
    tables = {"cities": Path("cities.csv"), "routes": "routes.csv"}
    assert abm.Scenario.from_dict(data | {"tables": tables}) == scenario


@pytest.mark.slow
def test_ten_thousand_cities_and_a_million_routes_load(load):
    cities = "city,population\n" + "".join(f"{i},1000\n" for i in range(10_000))
    rows = (f"{i},{(i + j) % 10_000},1\n" for i in range(10_000) for j in range(1, 101))
    scenario = load(ROUTES + "stay = 1", cities, "from,to,away\n" + "".join(rows))
    assert scenario.strata.shape == (1_010_000, 1, 2)
    assert np.allclose(scenario.journeys[0].weight, 1 / 900)


@pytest.mark.parametrize(("interpolation", "times"), [("step", [0, 1]), ("linear", [0.5, 1.5])])
def test_a_periods_value_holds_through_it_or_lies_at_its_middle(load, interpolation, times):
    keys = f'[series.x]\nfile = "x.csv"\nstart = 2024-01-01\ninterpolation = "{interpolation}"'
    scenario = load(PLAIN + keys, x="week,x\n2024-W01,1\n2024-W02,0\n")
    assert scenario.to_dict()["series"]["x"]["times"] == times


@pytest.mark.parametrize(
    "rows",
    [
        "Total,5800 A,5000 B,800",
        "A,5000 B,800 All_cities,5800",
        "A,5000 TOTAL_(rounded),5801 B,800",
        "Total,5800 North_total,5300 A,5000 C,300 B,400 D,100 Subtotal,500",
    ],
)
def test_a_total_is_dropped_wherever_it_stands(load, rows):
    scenario = load(cities="city,population\n" + rows.replace(" ", "\n").replace("_", " "))
    assert scenario.initial.sum() == 5800
    assert "add up others" in " ".join(scenario.notes)


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        ("England,5800\nA,5000\nB,800", "'England' has the population of 2 other rows"),
        ("A,5000\nC,70\nB,800\nD,11\nCoast,5800", "'Coast' has the population of 2 other rows"),
        ("Total,9000\nA,5000\nB,800", "'Total' is named like a total"),
    ],
)
def test_a_row_that_only_looks_like_a_total_is_kept_with_a_note(load, rows, note):
    scenario = load(cities=f"city,population\n{rows}")
    assert len(scenario.cities) == len(rows.splitlines())
    assert note in scenario.notes[0]


def test_a_large_table_has_its_total_noted_and_nothing_else(load):
    people = np.random.default_rng(1).integers(1, 100, 2000) * 100
    rows = "".join(
        f"{name},{count}\n" for name, count in zip(["A", "B", *range(1998)], people, strict=True)
    )
    assert load(cities=f"city,population\n{rows}").notes == ()
    (slip,) = load(cities=f"city,population\nLand,{people.sum()}\n{rows}").slips
    assert "'Land' has the population of 2,000" in slip


def test_a_total_may_still_be_dropped_by_name(load):
    scenario = load(PLAIN + 'drop = ["Total"]', "city,population\nTotal,30\nA,10\nB,20")
    assert (scenario.cities, scenario.notes) == (("A", "B"), ())


@pytest.mark.parametrize(
    "routes",
    [
        "from,to,rate\nA,Total,0.3\nA,B,0.1\nA,C,0.2\nAll origins,B,0.1\n",
        "from,Total,A,B,C\nTotal,0.3,,0.1,0.2\nA,0.3,,0.1,0.2\nB,,,,\nC,,,,\n",
    ],
)
def test_totals_of_travel_are_left_out(load, routes):
    assert rates(load(routes=routes)) == {"AB": 0.1, "AC": 0.2}


@pytest.mark.parametrize(("count", "slips"), [(400, 0), (401, 1)])
def test_more_commuters_than_residents_is_a_slip(load, count, slips):
    routes = f"from,to,commuters\nA,B,600\nA,C,{count}\n"
    scenario = load(ROUTES + "share_of_day = 0.3\nstay = 0.3", routes=routes)
    assert len(scenario.with_values({"beta": 1}).slips) == slips
    assert all("1,001 people commute from 'A'" in slip for slip in scenario.slips)
