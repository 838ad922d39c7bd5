import hashlib
import zipfile
from datetime import datetime

import networkx as nx
import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abm import ScenarioError, limits
from abm.tables import read_table

CLEAN = "city,population,beta\nBéziers,1385108,0.35\nNA,9000,1.125\n01,12,2\n"
EXPECTED = (["Béziers", "NA", "01"], [1385108, 9000, 12], [0.35, 1.125, 2])
GERMAN = "city;population;beta\nBéziers;1.385.108;0,35\nNA;9.000;1,125\n01;12;2\n"


@pytest.fixture
def read(tmp_path):
    def read(content, expect=("city", "population"), **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, expect, **options)

    return read


def content(table):
    people = table.numbers("population", counts=True)
    return table.texts("city"), people.tolist(), table.numbers("beta").tolist()


SAVED = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "spaces": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n \n"),
    "header case": CLEAN.replace("city,population,beta", "CITY, Population ,Beta"),
    "title": "Population, by city\n\nExported:,today\n" + CLEAN,
    "declared separator": "sep=;\n" + GERMAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "total and footnote": CLEAN + "Total,1394120,\nSource: a census\n",
    "decimal commas": GERMAN,
    "thousands spaces": GERMAN.replace(".", "\u202f"),
    "thousands commas": CLEAN.replace("1385108", '"1,385,108"').replace("9000", '"9,000"'),
    "lakhs": CLEAN.replace("1385108", '"13,85,108"'),
    "percentages": CLEAN.replace("0.35", "35%").replace("1.125", "112.5 %"),
    "exponents": CLEAN.replace("9000", "9E+03"),
    "invisible characters": CLEAN.replace("NA", "\u200bNA\0"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, name):
    assert content(read(SAVED[name])) == EXPECTED


def test_the_header_is_found_without_expected_names(read):
    assert content(read("A title\n\n" + CLEAN, expect=())) == EXPECTED


def test_what_was_assumed_or_left_out_is_noted(read):
    raw = ("Title\n" + CLEAN + "Total,1394120,\n").encode("cp1252")
    table = read(raw)
    assert [note.split()[1] for note in table.notes] == ["read", "took", "left"]
    assert table.digest == hashlib.sha256(raw).hexdigest()
    assert read(CLEAN).notes == []


@pytest.mark.parametrize(
    ("name", "page"), [("Москва", "cp1251"), ("Łódź", "cp1250"), ("Eskişehir", "cp1254")]
)
def test_another_code_page_must_be_named(read, name, page):
    raw = f"city,population\n{name},5\n".encode(page)
    with pytest.raises(ScenarioError, match=r"line 2 .* code page .* `encoding`"):
        read(raw)
    assert read(raw, encoding=page).texts("city") == [name]


@pytest.mark.parametrize(
    ("text", "counts", "decimal", "expected"),
    [
        ('city,x\nA,"1,234"\n', True, None, 1234),
        ("city,x\nA,1.234\n", False, None, 1.234),
        ("city;x;y\nA;1.234;0,5\n", True, None, 1234),
        ("city;x;y\nA;1,234;0,5\n", False, None, 1.234),
        ("city;x\nA;1.234\n", True, ",", 1234),
        ("city;x\nA;1.234\n", True, ".", 1.234),
        ("city,x\nA,7.7%\n", False, None, 0.077),
        ("city,x\nA,\u22125\n", False, None, -5),
    ],
)
def test_a_separator_is_settled_by_evidence_or_by_the_user(read, text, counts, decimal, expected):
    assert read(text, decimal=decimal).numbers("x", counts=counts).tolist() == [expected]


@pytest.mark.parametrize(
    ("text", "counts", "message"),
    [
        ("city;x\nA;1.234\n", False, "line 2, column 'x': '1.234' is ambiguous"),
        ("city;x\nA;1,234\n", True, "ambiguous"),
        ("city,x\nA,12.500\n", True, "ambiguous"),
        ('city,x\nA,"1,234"\n', False, "ambiguous"),
        ("city;x;y\nA;1.234;0,5\n", False, "ambiguous"),
        ("city;x\nA;0,5\n\nB;0.5\n", False, "line 4.*does not fit the column's decimal comma"),
        ("city,x\nA,1,234\n", True, "line 2: there are 3 cells under 2 names"),
        ("city,x,y\nA,1\n", True, "line 2: there are 2 cells under 3 names"),
        ('city,x\n"A,1\nB,2\nC",3\n', True, "line 2.*quote is not closed"),
        ("city,x\nA,\n", True, "line 2.*empty"),
        ("city,x\nA,-1\n", True, "negative"),
        ("city,x\nA,1e999\n", False, "not a number"),
        ("city,x,x\nA,1,2\n", False, "two columns are called 'x'"),
        ("city,X,x_\nA,1,2\n", False, "could both be 'x'"),
        ("city,x\n", False, "no rows"),
        ("", False, "empty"),
        (b"\xd0\xcf\x11\xe0", False, "old or password-protected"),
        (b"PK\x03\x04 broken", False, "Excel workbook"),
        ("city,x\nGië,1\n".encode() + b"\xe9,2\n", False, "line 3.*UTF-8"),
    ],
)
def test_what_cannot_be_read_one_way_is_refused(read, text, counts, message):
    with pytest.raises(ScenarioError, match=rf"table\.csv.*{message}"):
        read(text).numbers("x", counts=counts)


@pytest.mark.parametrize("cell", ["(0.3)", "10-20", "2024-01-31", "1/2/2024", "#DIV/0!", "n/a"])
def test_spreadsheet_text_does_not_pass_for_an_expression(read, cell):
    with pytest.raises(ScenarioError, match="line 2, column 'x'"):
        read(f"city,x\nA,{cell}\n").formulas("x")


def test_formulas_keep_expressions_and_gaps(read):
    assert read("city,x\nA,1/25\nB,\nC,2\n").formulas("x") == ["1/25", None, 2]


@pytest.mark.parametrize(
    "cells",
    [
        ("2024-02-01", "2024-02-13"),
        ("2024/2/1", "20240213"),
        ("01/02/2024", "13/02/2024"),
        ("2/1/24", "2/13/24"),
        ("01.02.2024", "13.02.2024"),
        ("1 Feb 2024", '"February 13th, 2024"'),
        ("2024-02", "13-Feb-24"),
        ("45323", "45335"),
        ("2024-02-01T00:00:00Z", "2/13/2024 12:00 AM"),
        ("Feb 2024", "2024-W07-2"),
    ],
)
def test_dates_in_any_spelling(read, cells):
    dates = read("date,n\n{},1\n{},2\n".format(*cells)).dates("date")
    assert dates.tolist() == [datetime(2024, 2, 1), datetime(2024, 2, 13)]


def test_the_order_of_day_and_month_is_never_guessed(read):
    table = read("date,n\n01/01/2024,1\n01/02/2024,2\n")
    with pytest.raises(ScenarioError, match=r"line 3.*ambiguous"):
        table.dates("date")
    assert table.dates("date", day_first=True)[1] == np.datetime64("2024-02-01")
    assert table.dates("date", day_first=False)[1] == np.datetime64("2024-01-02")
    with pytest.raises(ScenarioError, match=r"line 3.*not a date"):
        read("date,n\n13/01/2024,1\n01/13/2024,2\n").dates("date")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        sheet["A5"].number_format = "00"
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


ROWS = [["Title"], ["city", "population", "beta"], ["Béziers", 1385108, 0.35], ["NA", 9e3, 1.125]]


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_workbook_gives_the_sheet_that_has_the_columns(tmp_path, decimal):
    path = workbook(tmp_path, Notes=[["Read me", "first"]], Data=[*ROWS, [1, 12, 2]])
    assert content(read_table(path, ["city"], decimal=decimal)) == EXPECTED


def test_one_of_two_like_sheets_must_be_named(tmp_path):
    path = workbook(tmp_path, Old=ROWS[:3], New=ROWS)
    with pytest.raises(ScenarioError, match="'Old', 'New' could each be meant"):
        read_table(path, ["city"])
    assert len(read_table(path, ["city"], sheet="New")) == 2


def test_a_formula_that_was_never_calculated_is_not_an_empty_cell(tmp_path):
    table = read_table(workbook(tmp_path, Data=[["city", "beta"], ["A", "=1/4"]]))
    with pytest.raises(ScenarioError, match="NOT CALCULATED"):
        table.formulas("beta")


def test_graphml_gives_nodes_or_edges_with_their_defaults(tmp_path):
    graph = nx.Graph(node_default={"population": 7})
    graph.add_node("n0", name="A", population=1500)
    graph.add_node("n1", name="B")
    graph.add_edge("n0", "n1", rate=1.125)
    nx.write_graphml(graph, path := tmp_path / "net.graphml")
    assert read_table(path).cells == {"city": ["A", "B"], "population": ["1500", "7"]}
    edges = read_table(path, ["from"])
    assert (edges.texts("from"), edges.texts("to")) == (["A", "B"], ["B", "A"])
    assert edges.numbers("rate").tolist() == [1.125, 1.125]


def test_a_file_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_BYTES", 5000)
    (tmp_path / "big.csv").write_text("0" * 5001)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", "0" * 5001)
    for name in ("big.csv", "big.xlsx"):
        with pytest.raises(ScenarioError, match=r"5,001 bytes.* over the limit of 5,000"):
            read_table(tmp_path / name)
    with pytest.raises(ScenarioError, match="not a file"):
        read_table(tmp_path)


PIECES = [*',;\t\n"0159.% -/', "x", "city", "Total", "sep=", "é", "\0", "2024"]


@given(st.lists(st.sampled_from(PIECES)).map("".join).map(str.encode) | st.binary())
def test_any_bytes_give_a_table_or_an_error(tmp_path_factory, raw):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(raw)
    try:
        table = read_table(path, ["city"])
        for column in table.columns:
            assert len(table.formulas(column)) == len(table)
        assert len(table.dates(table.columns[0])) == len(table)
    except ScenarioError as error:
        assert str(error).startswith(str(path))
