import numpy as np
import pandas as pd
import pytest

import abm
from odecheck.fitting.cases import read_cases


@pytest.fixture
def read(tmp_path):
    def read(text, scenario="sir", **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_cases(path, abm.load(scenario), **options)

    return read


def rows(cases):
    return np.column_stack([cases.begin, cases.end, cases.new]).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "time,cases\n7,5\n14,1200\n21,30\n",
        'Weekly report\n\nDay,New cases\n21,30\n7,5\n14,"1,200"\nTotal,1235\n',
        "time;cases\n7,0;5\n14,0;1.200\n21,0;30\n".encode("utf-16"),
        "time,cumulative\n7,5\n14,1205\n21,1235\n",
    ],
)
def test_each_way_of_saving_gives_the_same_counts(read, text):
    assert rows(read(text)) == [[0, 7, 5], [7, 14, 1200], [14, 21, 30]]


def test_a_late_first_row_covers_one_step_unless_it_is_cumulative(read):
    text = "time,cases\n50,4\n51,6\n"
    assert rows(read(text)) == [[49, 50, 4], [50, 51, 6]]
    assert rows(read(text, cumulative=True)) == [[0, 50, 4], [50, 51, 2]]


@pytest.mark.parametrize("missing", ["", "NA"])
def test_an_empty_count_is_missing_and_not_zero(read, missing):
    text = f"time,cases\n1,4\n2,{missing}\n3,6\n"
    assert rows(read(text)) == [[0, 1, 4], [2, 3, 6]]
    assert rows(read(text, cumulative=True)) == [[0, 1, 4], [1, 3, 2]]


@pytest.mark.parametrize(
    ("dates", "scenario", "options", "times"),
    [
        ("2024-02-27 2024-03-05", "sir", {}, [0, 7]),
        ("27/02/2024 05/03/2024", "sir", {"start": "2024-02-20"}, [7, 14]),
        ("01/02/2024 01/03/2024", "sir", {"day_first": True}, [0, 29]),
        ("2001-01 2001-02 2001-03", "turkey-2001", {}, [1, 2, 3]),
        ("2001-01-31 2001-02-28 2001-03-31", "turkey-2001", {}, [0, 1, 2]),
        ("2001-01-25 2001-02-01 2001-02-08", "turkey-2001", {}, np.array([0, 7, 14]) / 30.436875),
        ("2001-01-01 2001-07-01 2002-01-01", "measles-svir", {}, [0, 0.5, 1]),
    ],
)
def test_dates_become_the_scenarios_time(read, dates, scenario, options, times):
    text = "date,cases\n" + "".join(f"{day},3\n" for day in dates.split())
    assert read(text, scenario, **options).end == pytest.approx(times)


@pytest.mark.parametrize(
    ("column", "labels", "start", "edges"),
    [
        ("date", "2020-W52 2020-W53 2021-W01", None, [0, 7, 14, 21]),
        ("date", "2024-W02 2024-W03 2024-W04", "2024-01-01", [7, 14, 21, 28]),
        ("year_week", "2024-01 2024-02 2024-03", None, [0, 7, 14, 21]),
        ("month", "Jan-24 Feb-24 Mar-24", None, [0, 31, 60, 91]),
        ("time", "2023-Q4 2024-Q1 2024-Q2", None, [0, 92, 183, 274]),
        ("year", "2023 2024 2025", None, [0, 365, 731, 1096]),
    ],
)
def test_the_cases_of_a_period_fall_within_it(read, column, labels, start, edges):
    text = f"{column},cases\n" + "".join(f"{label},3\n" for label in labels.split())
    cases = read(text, start=start)
    assert (cases.begin.tolist(), cases.end.tolist()) == (edges[:-1], edges[1:])
    assert read(text, start=start, cumulative=True).end.tolist() == edges[1:]


def test_a_period_does_not_cover_those_that_have_no_row(read):
    cases = read("date,cases\n2024-W01,4\n2024-W03,6\n")
    assert rows(cases) == [[0, 7, 4], [14, 21, 6]]
    assert "no row are taken as missing" in " ".join(cases.notes)


def test_calendar_years_are_periods_in_a_scenario_in_years(read):
    assert rows(read("year,cases\n2001,4\n2002,5\n", "measles-svir")) == [[0, 1, 4], [1, 2, 5]]


def test_totals_are_left_out_wherever_they_stand(read):
    text = "time,city,cases\nTotal,A,9\n1,All cities,7\n1,A,5\n1,B,2\n2,A,4\n"
    assert read(text, "two-cities").new.tolist() == [5, 4, 2]


def test_cities_are_totalled_apart(read):
    cases = read("time,city,cumulative\n1,B,2\n1,A,5\n2,B,3\n2,A,9\n", "two-cities")
    assert cases.city.tolist() == [0, 0, 1, 1]
    assert cases.new.tolist() == [5, 4, 2, 1]
    assert cases.as_given(cases.new).tolist() == [5, 9, 2, 3]


def test_a_frame_may_be_indexed_by_date():
    frame = pd.DataFrame({"cases": [1.125, None, 3]}, pd.date_range("2024", periods=3, name="date"))
    assert rows(read_cases(frame, abm.load("sir"))) == [[0, 0, 1.125], [1, 2, 3]]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("time,cases\n1,4\n2,3\n4,6\n", "unevenly spaced"),
        ("time,cases\n" + "".join(f"{day},{day}\n" for day in range(1, 9)), "never fall"),
        ("time,cases,deaths\n1,4,0\n", "Left out the columns 'deaths'"),
    ],
)
def test_what_could_be_meant_otherwise_is_noted(read, text, note):
    assert note in " ".join(read(text).notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("week,cases\n1,4\n", "no column gives the time"),
        ("time,case\n1,4\n", "Did you mean 'case'"),
        ("time,cases\n1,4\n1,5\n", "line 3.*has this time too"),
        ("time,cumulative\n1,4\n2,3\n", "line 3.*cumulative count falls"),
        ("time,cases\n1,-4\n", "line 2.*negative"),
        ("time,cases\n-1,4\n", "line 2.*before time 0"),
        ("time,cases\n2001,4\n2002,5\n", "far past the scenario's end"),
        ("time,cases\n0,4\n1,0\n", "no case comes after time 0"),
        ("time,city,cases\n1,Twon,4\n", "line 2.*Did you mean 'Town'"),
        ("date,cases\n01/02/2024,4\n01/03/2024,5\n", "ambiguous"),
        ("date,cases\n2024-01,4\n2024-02-15,5\n", "line 3.*dates and periods are mixed"),
        ("date,cases\n2024-01,4\n2024-Q1,5\n", "line 3.*overlaps"),
    ],
)
def test_a_fault_is_named_with_its_place(read, text, message):
    with pytest.raises(abm.ScenarioError, match=f"cases.csv.*{message}"):
        read(text)
