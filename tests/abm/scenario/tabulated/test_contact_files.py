"""Contact matrices from files, and their groups merged."""

import datetime

import numpy as np
import openpyxl
import pytest
import tomli_w

import abm
from abm.scenario.files import referenced_files

FINE = np.array([[3, 1.5, 1, 4], [1.2, 7, 2, 3.5], [0.5, 1.25, 8, 3], [0.3, 0.4, 0.6, 6]])
PEOPLE = [10, 12, 18, 100]
BANDS = ["0-4", "5-9", "10-14", "15+"]
MERGED = [
    [(10 * 4.5 + 12 * 8.2) / 22, (10 * 5 + 12 * 5.5) / 22],
    [(18 * 1.75 + 100 * 0.7) / 118, (18 * 11 + 100 * 6.6) / 118],
]
COARSE = {"groups": ["0-9", "10+"], "shares": [22, 118], "contact_shares": PEOPLE}


def text(top=None, left=None, corner="", cells=FINE, separator=","):
    rows = [[f"{cell:g}" for cell in row] for row in cells]
    rows = [[label, *row] for label, row in zip(left, rows, strict=True)] if left else rows
    rows = [[corner] * bool(left and corner is not None) + list(top), *rows] if top else rows
    quoted = ([f'"{cell}"' if separator in cell else cell for cell in row] for row in rows)
    return "".join(separator.join(row) + "\n" for row in quoted)


@pytest.fixture
def load(tmp_path):
    def load(content, layer=(), more=(), **ages):
        (tmp_path / "m.csv").write_text(content)
        transitions = ["S -> I : 0.05 * contacts(I / N)", "I -> S : 0.2"]
        ages = COARSE | {"contacts": {"file": "m.csv", **dict(layer)}} | ages
        data = {
            "duration": 5,
            "disease": {"states": ["S", "I"], "infected": ["I"], "transitions": transitions},
            "cities": {"A": {"population": 1400, "initial": {"I": 5}}},
            "ages": {key: value for key, value in ages.items() if value is not None},
        }
        (tmp_path / "s.toml").write_text(tomli_w.dumps(data | dict(more)))
        return abm.load(tmp_path / "s.toml")

    return load


@pytest.mark.parametrize(
    "labels",
    [
        BANDS,
        ["[0,5)", "[5,10)", "[10,15)", "[15,Inf)"],
        ["0 to 4", "5 to 9", "10 to 14", "15 and over"],
        ["<5", "5–9 years", "10–14 years", "≥15"],
        ["00_04", "05_09", "10_14", "15_plus"],
        ["X0.4", "X5.9", "X10.14", "X15."],
        ["0", "5", "10", "15"],
        ["0", "5", "10", "15+"],
        ["0-4", "05-Sep", "Oct-14", "15+"],
        ["0-4", "9-May", "14-Oct", "15-19"],
        ["0-4", "5/9/2024", "10/14/2024", "15+"],
        ["0-4", "45421", "41913", "15+"],
    ],
)
def test_labels_give_the_ages(load, labels):
    for top, left, corner in (
        (labels, labels, ""),
        (labels, labels, "age.group"),
        (labels, labels, None),
        (labels, None, ""),
        (None, labels, ""),
        (["V1", "V2", "V3", "V4"], labels, ""),
    ):
        assert load(text(top, left, corner)).contact_matrix() == pytest.approx(np.array(MERGED))


@pytest.mark.parametrize(
    "content",
    [
        text(),
        text(separator=" "),
        text(separator=";").replace(".", ","),
        text(["X1", "X2", "X3", "X4"]),
        text("0123"),
        text("0123", "0123"),
        text(["V1", "V2", "V3", "V4"], "1234"),
        f"Contacts a day\n\n{text()}Source: a survey\n",
    ],
)
def test_a_matrix_with_no_ages_needs_them_only_to_be_merged(load, content):
    same = load(content, groups=list("abcd"), shares=PEOPLE, contact_shares=None)
    assert np.array_equal(same.contact_matrix(), FINE)
    with pytest.raises(abm.ScenarioError, match=r"m\.csv: it has 4 groups and no ages"):
        load(content)
    merged = load(content, contact_groups=[0, 5, 10, 15])
    assert merged.contact_matrix() == pytest.approx(np.array(MERGED))
    assert "0 to under 10 as '0-9'; 10 and over as '10+'" in "".join(merged.notes)


@pytest.mark.parametrize(("top", "left"), [(BANDS, BANDS), (BANDS, None), (None, BANDS), ((), ())])
@pytest.mark.parametrize("cells", [FINE, FINE / 10, FINE[::-1]])
def test_decimal_commas_are_not_ranges_of_ages(load, top, left, cells):
    content = text(top, left, cells=cells, separator=";").replace(".", ",")
    found = load(content, groups=BANDS, shares=PEOPLE, contact_shares=None)
    assert found.contact_matrix() == pytest.approx(cells)


def test_rows_and_columns_go_by_their_labels(load):
    rows, columns = [0, 2, 3, 1], [3, 1, 0, 2]
    for names in (BANDS, list("abcd")):
        labels, cells = np.array(names), FINE[np.ix_(rows, columns)]
        content = text([*labels[columns]], [*labels[rows]], cells=cells)
        assert np.array_equal(load(content, groups=names, shares=PEOPLE).contact_matrix(), FINE)
    content = text(*[[BANDS[k] for k in rows]] * 2, cells=FINE[np.ix_(rows, rows)])
    backwards = load(content, groups=["10+", "0-9"]).contact_matrix()
    assert backwards == pytest.approx(np.array(MERGED)[::-1, ::-1])


def test_a_row_for_each_pair(load):
    content = "iso3c,age_contactor,age_cotactee,mean_number_of_contacts\n" + "".join(
        f"{country},{BANDS[i]},{BANDS[j]},{factor * cell}\n"
        for country, factor in (("FRA", 2), ("GBR", 1))
        for (j, i), cell in np.ndenumerate(FINE.T)
    )
    found = load(content, {"where": {"iso3c": "GBR"}}).contact_matrix()
    assert found == pytest.approx(np.array(MERGED))
    with pytest.raises(abm.ScenarioError, match=r'line 18: .* line 2\. .*"iso3c" = "FRA"'):
        load(content)
    with pytest.raises(abm.ScenarioError, match=r"no row for the pair \('15\+', '15\+'\)"):
        load(content.rpartition("GBR")[0], {"where": {"iso3c": "GBR"}})


def test_sheets_of_a_workbook_with_labels_that_became_dates(load, tmp_path):
    labels = ["0-4", datetime.datetime(2024, 5, 9), datetime.datetime(2014, 10, 1), "15+"]
    book = openpyxl.Workbook()
    for name, factor in (("home", 1), ("school", 2)):
        sheet = book.create_sheet(name)
        sheet.append([None, *labels])
        for label, row in zip(labels, (factor * FINE).tolist(), strict=True):
            sheet.append([label, *row])
        sheet["A4"].number_format = "mmm-yy"
    book.save(tmp_path / "m.xlsx")
    layers = [{"file": "m.xlsx", "sheet": name} for name in ("home", "school")]
    assert load("", contacts=layers).contact_matrix() == pytest.approx(3 * np.array(MERGED))
    with pytest.raises(abm.ScenarioError, match="Name one with `sheet`"):
        load("", contacts="m.xlsx")


def test_people_by_year_of_age_come_from_a_file(load, tmp_path):
    people = [2] * 5 + [2.4] * 5 + [3.6] * 5 + [50, 50]
    rows = "".join(f"{age},{count * 10:g}\n" for age, count in enumerate(people))
    (tmp_path / "people.csv").write_text(f"Age,Population\n{rows}Total,1400\n")
    scenario = load(text(BANDS), contact_shares="people.csv", groups=["a", "b"], limits=[0, 10])
    assert scenario.contact_matrix() == pytest.approx(np.array(MERGED))
    assert [*referenced_files(tmp_path / "s.toml")] == ["m.csv", "people.csv"]


def test_a_matrix_is_transposed_before_it_is_merged(load):
    content = text(BANDS, cells=FINE.T)
    assert "looks transposed" in "".join(load(content).slips)
    turned = load(content, {"transpose": True})
    assert turned.contact_matrix() == pytest.approx(np.array(MERGED)) and not turned.slips


def test_a_weight_may_be_a_column_of_the_cities(load, tmp_path):
    (tmp_path / "towns.csv").write_text("city,population,open\nA,100,1\nB,100,0.5\n")
    more = {"cities": {}, "tables": {"cities": "towns.csv"}}
    scenario = load(text(BANDS), {"weight": "open"}, more)
    assert scenario.contact_matrix("B") == pytest.approx(0.5 * np.array(MERGED))


def test_saved_runs_open_without_the_file(load, tmp_path):
    scenario = load(text(BANDS), {"weight": "1 + t", "balance": True})
    abm.simulate(scenario, 2, seed=1, workers=1).save(tmp_path / "runs.npz")
    (tmp_path / "m.csv").unlink()
    opened = abm.load_runs(tmp_path / "runs.npz").scenario
    assert opened == scenario
    assert np.array_equal(opened.contact_matrix(time=1), scenario.contact_matrix(time=1))


@pytest.mark.parametrize(
    ("content", "ages", "message"),
    [
        (text().replace("1.25", "NA"), {}, r"m\.csv, line 3, column '2': 'NA' is not a number"),
        (text().replace("1.25", ""), {}, "line 3, column '2': the cell is empty"),
        (text(BANDS, BANDS).replace("1.25", "-1"), {}, "line 4, column '3': -1 is negative"),
        (text().replace(",3.5", ""), {}, "line 2: there are 3 cells, and other rows have 4"),
        (text(cells=FINE[:3]), {}, "line 1: from here there are 3 rows of 4 numbers"),
        ("", {}, "no numbers"),
        (text(["0-4", "5-9", "12-14", "15+"]), {}, "no gap"),
        (text(BANDS, ["0-4", "5-9", "10-19", "20+"]), {}, "different ages"),
        (text(BANDS), {"groups": ["0-11", "12+"]}, "do not nest: .* at age 12, .* 0, 5, 10, 15"),
        (text(BANDS), {"groups": ["0-9", "10-14"]}, "do not nest: .* at age 15"),
        (text(BANDS), {"groups": ["5-9", "10+"]}, "do not nest: .* at age 0"),
        (text(BANDS), {"groups": ["child", "adult"]}, "as limits = "),
        (text(BANDS), {"contact_shares": None}, "needs the people in each"),
        (text(BANDS), {"contact_shares": [1, 2]}, "contact_shares: give 4 numbers"),
        (text(BANDS), {"contact_shares": [0, 0, 1, 2]}, "nobody in '0-9'"),
        (text(BANDS), {"contact_groups": [0, 5, 10, 20]}, "are not ages.contact_groups"),
    ],
)
def test_faults(load, content, ages, message):
    with pytest.raises(abm.ScenarioError, match=message):
        load(content, **ages)
