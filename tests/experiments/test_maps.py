"""Maps: the boundaries that are read, where cities are put, and the colours that they get."""

import json

import numpy as np
import pytest
from matplotlib import pyplot

import abm
from experiments.cli import invoke
from experiments.plots import plot_map
from experiments.plots.boundaries import read_boundaries
from experiments.plots.layout import city_positions
from odecheck.extinction.places import outbreak_by_city
from tests.builders import build

SIR = ["S -> I : beta * I / N", "I -> R : 1"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def square(x, y, side=1):
    return [[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]]


def feature(*polygons, **properties):
    geometry = {"type": "MultiPolygon", "coordinates": polygons}
    geometry = {"type": "Polygon", "coordinates": polygons[0]} if len(polygons) == 1 else geometry
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def collection(*features):
    return {"type": "FeatureCollection", "features": features}


def towns(own, **keys):
    cities = {name: {"population": 200} | values for name, values in own.items()}
    return build("SIR", "I", SIR, cities, parameters={"beta": 2}, **keys)


def test_each_area_gets_its_own_colour_and_a_hole_gets_none():
    areas = collection(
        feature([square(0, 0, 4), square(1, 1, 2)], name="Ring"),  # both wound the same way
        feature([square(5, 0)[::-1]], [square(5, 3)], name="Isles"),
    )
    scenario = towns({"Isles": {}, "Ring": {}})
    ax = plot_map(scenario, {"Ring": 1, "Isles": 0.3}, boundaries=areas)
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3]

    def light(x, y):
        column, row = ax.transData.transform(((x - 3) * np.cos(np.radians(2)), y))
        return int(image[int(row), int(column)].sum())

    assert light(2, 2) == light(5.5, 2) == 3 * 255
    assert light(0.5, 3.5) < light(5.5, 0.2) == light(5.5, 3.2) < 700


def test_areas_either_side_of_the_date_line_stay_together_and_true_to_scale():
    across = [[179.5, 59], [-179.5, 59], [-179.5, 61], [179.5, 61]]
    areas = collection(
        feature([square(177, 59, 2)], name="West"),
        feature([across], name="Across"),
        feature([square(-179, 59, 2)], name="East"),
    )
    ax = plot_map(towns({"West": {}, "Across": {}, "East": {}}), {"West": 1}, boundaries=areas)
    boxes = [path.get_extents() for path in ax.collections[0].get_paths()]
    assert [box.x0 - boxes[0].x0 for box in boxes] == pytest.approx([0, 1.25, 2])
    assert [box.width / box.height for box in boxes] == pytest.approx([0.5, 0.25, 0.5])


def test_cities_round_most_of_the_world_keep_their_order():
    longitudes = {"Tokyo": 140, "Lima": -77, "Accra": 0, "Delhi": 77}
    points = city_positions(towns({name: {"lon": x, "lat": 0} for name, x in longitudes.items()}))
    assert points[:, 0].argsort().tolist() == [1, 2, 3, 0]


def test_a_large_network_is_laid_out_with_neighbours_near_and_islands_apart():
    routes = [{"from": f"c{k}", "to": f"c{(k + 1) % 320}", "rate": 1} for k in range(320)]
    points = city_positions(towns({f"c{k}": {} for k in range(325)}, routes=routes))
    assert np.hypot(*np.diff(points[:320], axis=0).T).max() < 0.05
    assert np.hypot(*(points[:160] - points[160:320]).T).min() > 0.5
    assert len(np.unique(points[320:].round(2), axis=0)) == 5


def test_the_property_is_found_and_what_does_not_match_is_named():
    areas = collection(
        feature([square(0, 0)], state="Doña Ana", name="DONA ANA"),
        feature([square(1, 0)], state="Doña Ana", name=1001.0),
        feature([square(2, 0)], state="Doña Ana", name="Elsewhere"),
    )
    found = read_boundaries(areas, ["01001", "Doña Ana", "Lost"])
    assert {city: rings[0][:, 0].min() for city, rings in found.rings.items()} == {0: 1, 1: 0}
    assert "'name', it has no area for 'Lost'" in found.notes[0] and "1 feature" in found.notes[1]
    assert "several features" in read_boundaries(areas, ["Doña Ana"], "state").notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{\n,", "line 2, column 1 is not JSON"),
        ("PK\x03\x04", "a shapefile"),
        ({"type": "Topology"}, "TopoJSON"),
        ({"type": "Polygon"}, "no list of features"),
        (feature([square(0, 0)], name="C"), "The cities are '1', '2', and the first .* name = 'C'"),
        (feature([square(40, -120)], name="1"), "longitude first"),
        (feature(square(0, 0), name="1"), r"feature 1 \('1'\): its geometry is damaged"),
        (feature([[[0, None], [1, 1]]], name="1"), "damaged"),
        ({"type": "Feature", "id": 1, "geometry": {"type": "Point"}}, "is a Polygon"),
        (collection(*(feature([square(k, 0)], a=k, b=3 - k) for k in (1, 2))), "--boundary-key"),
    ],
)
def test_bad_boundaries_get_one_message(content, message, tmp_path):
    path = tmp_path / "areas.geojson"
    path.write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(abm.ScenarioError, match=f"areas.geojson: .*{message}"):
        read_boundaries(path, ["1", "2"])


def test_the_chance_of_an_outbreak_in_a_city_alone_is_one_less_the_inverse_of_its_r0():
    scenario = towns({"A": {"beta": 0.5}, "B": {"beta": 4}, "C": {"initial": {"R": 50}}})
    assert outbreak_by_city(scenario).tolist() == pytest.approx([0, 3 / 4, 1 / 3])


def test_the_chance_of_an_outbreak_is_for_the_immunity_at_the_start():
    cities = {"A": {"population": 200, "initial": {"R": 100}}}
    waning = build("SIR", "I", [*SIR, "R -> S : 1e-4"], cities, parameters={"beta": 3})
    found = outbreak_by_city(waning)
    assert found["A"] == pytest.approx(1 / 3) and "R0 is 3" in found.attrs["notes"][0]


def chain(count, **keys):
    own = {f"Town {k}": {} for k in range(count)} | {"Town 3": {"initial": {"I": 2}}}
    routes = [{"from": f"Town {k}", "to": f"Town {k + 1}", "rate": 0.05} for k in range(count - 1)]
    return towns(own, routes=routes, duration=30, **keys)


def test_with_many_cities_ten_are_printed_and_all_are_kept(saved, answer, capsys):
    words = ["--replicates", 30, "--seed", 1, "--workers", 1]
    assert invoke(["run", saved(chain(20)), *words]) == 0
    rows = [line.split()[1] for line in capsys.readouterr().out.splitlines() if "  Town " in line]
    tables = answer("run", chain(20), *words)["tables"]
    runs = abm.simulate(chain(20), 30, 1, workers=1)
    reached = (runs.incidence[:, -1, :, 0] > 0).mean(axis=0)
    assert (
        rows[0] == "3"
        and reached[[int(row) for row in rows[1:]]].tolist()
        == sorted(np.delete(reached, 3), reverse=True)[:9]
    )
    assert len(tables["final"]) == len(tables["places"]) == 20
    never = {row["city"] for row in tables["places"] if not row["reached"]}
    assert never >= {"Town 0", "Town 1", "Town 2"}  # infection can only go down the chain


def test_a_report_has_the_maps_and_says_which_it_cannot_draw(answer, tmp_path, monkeypatch):
    monkeypatch.setattr(pyplot.Figure, "savefig", lambda _, path, **options: path.touch())
    areas = collection(*(feature([square(k, 0)], name=f"Town {k}") for k in range(3)))
    (tmp_path / "a.json").write_text(json.dumps(areas))
    words = ["--replicates", 2, "--points", 3, "--boundaries", tmp_path / "a.json"]
    assert "--out" in answer("run", chain(4), *words, status=2)
    for scenario, maps in (
        (chain(4), {"map_reached", "map_arrival", "map_outbreak"}),
        (chain(4).with_values({"beta": 0.5}), {"map_reached", "map_arrival"}),
    ):
        notes = " ".join(answer("run", scenario, *words, "--out", tmp_path / "out")["notes"])
        assert {path.stem for path in (tmp_path / "out").glob("map_*.png")} == maps
        assert "no area for 'Town 3'" in notes and ("number is 0.5." in notes) == (len(maps) == 2)
