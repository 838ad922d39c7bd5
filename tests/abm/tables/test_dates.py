from datetime import date, datetime, timedelta

import openpyxl
import pytest

from abm import ScenarioError
from abm.tables import Table, read_table


def column(cells):
    return Table("t.csv", {"date": cells}, range(2, len(cells) + 2))


def days(cells, **options):
    return column(cells).periods("date", **options)[0].astype("datetime64[D]").tolist()


@pytest.mark.parametrize(
    ("labels", "begin", "end"),
    [
        ("2020-W53|2020W53|2020 week 53|W53-2020|Wk 53, 2020", "2020-12-28", "2021-01-04"),
        ("2024-02|2/2024|Feb-24|24-Feb|FEB '24|February 2024|2024M02", "2024-02-01", "2024-03-01"),
        ("2024-Q4|2024Q4|Q4 2024|Q4-24", "2024-10-01", "2025-01-01"),
        ("1968", "1968-01-01", "1969-01-01"),
    ],
)
def test_a_label_is_a_period(labels, begin, end):
    found = column(labels.split("|")).periods("date")
    assert [set(side.astype("datetime64[D]").astype(str)) for side in found] == [{begin}, {end}]


@pytest.mark.parametrize(
    "form", ["%y-%m-%d", "%y/%m/%d", "%d/%m/%y", "%d-%m-%y", "%m/%d/%y", "%d-%b-%y"]
)
@pytest.mark.parametrize(
    "first", ["1957-09-20", "1968-12-20", "1999-12-20", "2012-01-20", "2024-01-20"]
)
@pytest.mark.parametrize("step", [1, 7])
def test_two_digit_years_give_consecutive_dates(form, first, step):
    dates = [date.fromisoformat(first) + timedelta(step * row) for row in range(20)]
    assert days([day.strftime(form) for day in dates]) == dates


def test_a_known_year_settles_the_century_and_the_reading_is_noted():
    table = column(["20/10/18", "27/10/18"])
    assert table.periods("date", near=1918)[0][0].item() == datetime(1918, 10, 20)
    assert table.notes == ["t.csv: read '20/10/18' as 1918-10-20."]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("24-01-13 24-01-14 24-01-15", "could be 2024-01-13 or 2013-01-24"),
        ("31/12/20 31/12/21 31/12/22", "could be 2031-12-20 or 2020-12-31"),
        ("Jan-24 Jan-31 Feb-07 Feb-14", "a day with no year"),
        ("2021-W52 2021-W53", "line 3.*not a date"),
        ("2024-12 2024-13", "line 3.*2024-W05"),
    ],
)
def test_a_doubt_is_named(cells, message):
    with pytest.raises(ScenarioError, match=message):
        days(cells.split())


def test_day_first_says_that_the_year_is_last():
    assert days(["31/12/20", "31/12/21"], day_first=True) == [
        date(2020, 12, 31),
        date(2021, 12, 31),
    ]


def test_a_workbook_cell_shown_as_a_month_is_a_month(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["month", "day"])
    book.active.append([datetime(2024, 2, 1)] * 2)
    book.active["A2"].number_format = "mmm-yy"
    book.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx")
    assert table.periods("month")[1].tolist() == [datetime(2024, 3, 1)]
    assert table.periods("day")[1].tolist() == [datetime(2024, 2, 1)]
