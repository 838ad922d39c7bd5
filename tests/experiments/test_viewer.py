import importlib.util
import os
import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import abm
import odecheck
from experiments import cli
from experiments.plots.layout import city_positions
from experiments.plots.live import panels
from experiments.plots.network import plot_network
from experiments.viewer.model import Session, ViewedModel
from experiments.viewer.server import listen
from experiments.viewer.setup import Choice, Setup
from tests.builders import build, sis, town

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def viewing(scenario, **keys):
    return Setup(scenario, seed=1, until=10, dt=5, **keys)


def test_a_slider_changes_one_citys_value_and_r0():
    choice = Choice(viewing(abm.load("two-cities")), {"A.beta": 100})
    assert (choice.scenario.value("A.beta"), choice.scenario.value("B.beta")) == (0.118, 0.048)
    assert Choice(viewing(sis(100, 2, 1)), {"beta": 75}).r0 == "R0 = 3.000"


def test_r0_says_what_kind_it_is_and_what_it_leaves_out():
    assert viewing(sis(100, "2 + cos(2 * pi * t)", 1)).first.r0 == "Periodic R0 = 2.000"
    imported = build("SI", "I", ["S -> I : 2 * I / N + 0.1", "I -> S : 1"], town(100))
    assert viewing(imported).first.r0 == "R0 = 2.000 without imports"


def test_with_many_cities_one_slider_multiplies_them_all():
    cities = {name: {"population": 5, "mu": mu} for mu, name in enumerate("ABCD")}
    setup = viewing(build("S", "", ["S -> : mu"], cities))
    assert [slider.label(25) for slider in setup.sliders] == ["mu × 0.5"]
    assert Choice(setup, {"mu": 25}).scenario.value("D.mu") == 1.5
    assert "no state is infected" in setup.first.r0


def test_a_large_scenario_is_scaled_down_says_so_and_keeps_a_case():
    setup = viewing(sis(20_000_000, 2, 3), shrink=True)
    assert setup.first.scenario.initial.tolist() == [200_000, 1]
    assert "scale 0.01" in setup.notes[0]


def test_vectors_are_not_people_to_scale_down_count_or_draw_together():
    transitions = ["S -> I : 0 * Y", "X -> Y : 0 * I"]
    cities = town(100, I=25, X=10**6, Y=10**6, D=50)
    scenario = build("SIDXY", "IY", transitions, cities, vectors=["X", "Y"], dead=["D"])
    setup = viewing(scenario, shrink=True)
    assert setup.factor == 1 and setup.first.highest_prevalence == pytest.approx(0.5)
    assert panels(scenario) == [["I"], ["S", "D"], ["Y"], ["X"]]


def test_the_viewed_run_is_the_seeds_first_replicate_and_stops_at_the_end():
    scenario = abm.load("two-cities")
    model = ViewedModel(Session(viewing(scenario).first))
    for _ in range(4):
        model.step()
    expected = abm.simulate(scenario, seed=1, times=[0, 5, 10]).counts[0].sum(axis=1)
    assert np.array_equal([totals for _, totals in model.totals], expected)


def test_cities_are_drawn_at_their_coordinates_and_sized_by_people():
    cities = {
        "West": {"population": 100, "lat": 60, "lon": 179, "initial": {"I": 25}},
        "East": {"population": 50, "lat": 60, "lon": -179},
        "North": {"population": 0, "lat": 61, "lon": 179},
    }
    scenario = build("SI", "I", [], cities)
    west, east, north = city_positions(scenario)
    assert east - west == pytest.approx([1, 0], abs=0.02)  # two degrees of longitude at 60 north
    assert north - west == pytest.approx([0, 1])
    dots = plot_network(scenario, ax=Figure().subplots()).collections[0]
    assert dots.get_sizes()[0] == 2 * dots.get_sizes()[1]
    assert dots.get_array()[0] == 0.25


def test_the_server_listens_on_loopback_and_a_busy_port_is_bad_input():
    with listen(0) as first:
        host, port = first.getsockname()
        assert host == "127.0.0.1"
        with pytest.raises(abm.ScenarioError, match=f"--port {port}"):
            listen(port)


def test_without_the_extra_it_says_how_to_install_it(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "solara", None)
    assert cli.invoke(["view", "sir"]) == 2
    assert "pip install '.[viz]'" in capsys.readouterr().err


@pytest.fixture
def address(tmp_path):
    if not (shutil.which("chromium") and importlib.util.find_spec("solara")):
        pytest.skip("needs chromium and the viz extra")
    pytest.importorskip("playwright")
    data = abm.load("two-cities").to_dict() | {"title": "<i id=markup>{{ 6 * 7 }}</i>"}
    (tmp_path / "s.toml").write_text(abm.Scenario.from_dict(data).to_toml())
    options = ["--seed", "1", "--until", "20", "--step", "5", "--port", "0", "--no-browser"]
    command = [sys.executable, "-m", "experiments", "view", tmp_path / "s.toml", *options]
    environment = os.environ | {"SOLARA_ASSETS_CDN": "file:///nowhere/"}  # nothing can be fetched
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as server:
        try:
            yield re.search(r"http://127\.0\.0\.1:\d+", server.stdout.readline())[0]
            server.send_signal(signal.SIGINT)
            assert server.wait(30) == 130
        finally:
            server.kill()


def test_the_page_loads_offline_steps_and_follows_a_slider(address):
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=60_000)
    scenario, faults = abm.load("two-cities"), []

    def only_loopback(route):
        if route.request.url.startswith(address):
            route.continue_()
        else:
            faults.append(route.request.url)
            route.abort()

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(viewport={"width": 1500, "height": 950})
        page.set_default_timeout(60_000)
        page.route("**/*", only_loopback)
        page.on("response", lambda answer: answer.status < 400 or faults.append(answer.url))
        page.goto(address)
        expect(page.locator(".r0")).to_have_text(f"R0 = {odecheck.r0(scenario):.3f}")
        expect(page.locator("img.picture:visible")).to_have_count(2)
        expect(
            page.get_by_role("banner").get_by_text("<i id=markup>{{ 6 * 7 }}</i>")
        ).to_be_visible()

        page.get_by_role("button", name="Step").click()
        expect(page.locator(".clock")).to_have_text("day 5")
        cases = abm.simulate(scenario, seed=1, times=[5]).counts[0, 0, :, 1].sum()
        expect(page.locator(".cases")).to_have_text(f"{cases} cases among 3,000")

        page.get_by_role("button", name="▶").click()
        expect(page.locator(".clock")).to_have_text("day 20 (the end)")

        page.locator(".parameter", has_text="mobility").get_by_role("slider").press("Home")
        apart = f"R0 = {odecheck.r0(scenario.with_values({'g': 0})):.3f}"
        expect(page.locator(".r0")).to_have_text(apart)
        cases = abm.simulate(scenario.with_values({"mobility": 0}), seed=1, times=[20]).counts
        expect(page.locator(".cases")).to_have_text(f"{cases[..., 1].sum()} cases among 3,000")

        page.get_by_role("button", name="❚❚").click()
        expect(page.get_by_role("button", name="Step")).to_be_enabled()
        page.get_by_role("button", name="Reset").click()
        expect(page.locator(".clock")).to_have_text("day 0")
        expect(page.locator(".r0")).to_have_text(apart)
        browser.close()
    assert not faults
