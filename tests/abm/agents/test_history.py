"""Transmission trees and individual traits, against branching theory."""

import math

import networkx as nx
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import abm
from abm.engine.people.scope import untraceable
from tests.builders import build, sis, town
from tests.master_equation import SIGNIFICANCE, mean_is, p_value, table

GAMMA = {"distribution": "gamma", "shape": 0.3}


def branching(rate="0.6 * I", cases=5000, **keys):
    """Cases arrive in proportion to cases, so that no susceptibles run out."""
    return build(
        "EI", "EI", [f"-> E : {rate}", "E -> I : 2", "I -> : 1"], town(cases, E=cases), **keys
    )


def test_offspring_are_geometric_and_intervals_add_two_waits():
    history = abm.trace(branching(), 1, until=500)
    cases = history.transmissions
    assert (cases["ended"] < math.inf).all()
    assert p_value(cases["offspring"][:5000], table(stats.geom(1 / 1.6, loc=-1), 50)) > SIGNIFICANCE
    # Siblings share a latent period, so take one child of each, weighted as its family is.
    children = cases.dropna(subset="generation_interval")
    family = children.groupby("infector_case")["generation_interval"]
    assert mean_is(family.sum() - 1.5 * family.size(), 0)
    for time in (0.5, 1, 3):
        share = 1 - 2 * math.exp(-time) + math.exp(-2 * time)
        early = (children["generation_interval"] < time).groupby(children["infector_case"])
        assert mean_is(early.sum() - share * early.size(), 0)
    tree = history.tree()
    assert nx.is_branching(tree) and nx.number_weakly_connected_components(tree) == 5000


def test_infectors_are_drawn_by_their_terms():
    scenario = build(
        "SIJC",
        "IJC",
        ["S -> C : 1e-2 * (mix(I + 3 * J) + 2)"],
        {
            "A": {"population": 20_002, "initial": {"I": 1, "J": 1}},
            "B": {"population": 1, "initial": {"I": 1}},
        },
        mixing={"matrix": {"A": {"A": 1, "B": 4}, "B": {}}},
    )
    history = abm.trace(scenario, 1, until=10)
    infectors = history.transmissions["infector"][3:].fillna(0).to_numpy(int)
    assert p_value(infectors, {0: 0.2, 20_001: 0.1, 20_002: 0.3, 20_003: 0.4}) > SIGNIFICANCE
    (row,) = history.caught_elsewhere(1 - SIGNIFICANCE).itertuples()
    assert row.away == 0 and row.from_outsiders_low < 0.5 < row.from_outsiders_high


def test_cases_are_caught_where_both_people_are():
    history = abm.trace(abm.load("two-cities"), 1, until=200)
    places = {}
    for row in history.line_list.itertuples():
        if row.infection and row.infector in places:
            assert places[row.infector] == ("I", row.new_location)
        places[row.person] = row.new_state, row.new_location
    assert history.caught_elsewhere()["away"].between(0.4, 0.8).all()


def test_a_rate_that_is_not_linear_has_a_line_list_but_no_tree():
    history = abm.trace(branching("0.6 * I / (1 + I)", 10), 1)
    assert len(history.line_list) >= 20
    with pytest.raises(abm.ScenarioError, match="no transmission tree"):
        history.tree()


def test_superspreaders_have_the_mixed_offspring_distribution():
    scenario = branching(individuals={"infectiousness": GAMMA}, cases=20_000)
    offspring = abm.trace(scenario, 1, until=500).transmissions["offspring"][:20_000]
    means = 0.6 * stats.gamma(0.3, scale=1 / 0.3).ppf((np.arange(20_000) + 0.5) / 20_000)
    exact = {k: np.mean((means / (1 + means)) ** k / (1 + means)) for k in range(300)}
    assert p_value(offspring, exact) > SIGNIFICANCE


def test_superspreading_raises_the_chance_of_extinction():
    from abm.engine.particles import advance

    density = stats.gamma(0.3, scale=1 / 0.3).pdf
    chance = optimize.brentq(
        lambda q: integrate.quad(lambda v: density(v) / (1 + 2 * v * (1 - q)), 0, np.inf)[0] - q,
        0,
        0.99,
    )
    scenario = branching("2 * I", 1, individuals={"infectiousness": GAMMA})
    stopped = advance(scenario, [1, 0], n=2500, until=1e6, seed=1, low=0, high=100)
    died = int((stopped.counts.sum(axis=1) == 0).sum())
    assert stats.binomtest(died, 2500, chance).pvalue > SIGNIFICANCE
    assert stats.binomtest(died, 2500, 0.5, "greater").pvalue < SIGNIFICANCE


@pytest.mark.parametrize(
    ("trait", "spared"),
    [
        (GAMMA, (1 + 2 / 0.3) ** -0.3),
        (
            {"distribution": "discrete", "values": [0, 4], "shares": [0.75, 0.25]},
            0.75 + math.exp(-8) / 4,
        ),
        (
            {"distribution": "lognormal", "sigma": 1},
            stats.lognorm(1, scale=math.exp(-0.5)).expect(lambda v: np.exp(-2 * v)),
        ),
    ],
)
def test_the_most_susceptible_go_first(trait, spared):
    scenario = build("SI", "I", ["S -> I : 1"], town(50_000), individuals={"susceptibility": trait})
    left = abm.simulate(scenario, 1, 1, [2]).counts[0, 0, 0, 0]
    assert stats.binomtest(int(left), 50_000, spared).pvalue > SIGNIFICANCE


def test_reinfection_is_a_new_case_and_an_import_has_no_infector():
    imports = [{"at": 3, "move": "S -> I", "count": 2}]
    cases = abm.trace(sis(30, 1.5, 3, interventions=imports), 1).transmissions
    assert cases["person"].duplicated().any()
    assert cases.query("origin == 'import'")["time"].tolist() == [3, 3]
    children = cases.dropna(subset="infector_case")
    parents = cases.loc[children["infector_case"]]
    assert (parents["time"].values < children["time"].values).all()
    assert (children["time"].values < parents["ended"].values).all()


def sir(rate, **keys):
    transitions = [f"S -> I : {rate}", "I -> R : 1"]
    return build("SIR", "I", transitions, town(256, I=20), **keys)


@pytest.mark.parametrize(
    ("rate", "parameters"),
    [
        ("4 * I / ({})", {}),
        ("4 / ({}) * I", {}),
        ("4 * I / max(1, {})", {}),
        ("foi", {"foi": "4 * I / ({})"}),
        ("4 * I / everyone", {"everyone": "{}"}),
    ],
)
def test_cases_in_a_denominator_are_heads(rate, parameters):
    def cases(total):
        named = {name: text.format(total) for name, text in parameters.items()}
        # No bounds hold on this root, so the kernel draws from exact values, however written.
        exact = f"{rate.format(total)} + sqrt(N - N)"
        scenario = sir(exact, parameters=named, individuals={"infectiousness": GAMMA})
        return abm.trace(scenario, 1).transmissions

    # Adding 0 * S gives the channels the order that they have with a sum, and so one history.
    expected = cases("N + 0 * S")
    assert len(expected) > 100 and cases("S + I + R").equals(expected)


@pytest.mark.parametrize(
    ("rate", "linear"),
    [
        ("I / (N - I)", True),
        ("I / (S + I + 0.5 * R)", True),
        ("I / (2 * S + 2 * I + R)", True),
        ("I / sqrt(S + I + R)", True),
        ("I / (1 + 2 * I)", False),
        ("I / (N + 2 * I)", False),
        ("I / (S + I + R + 2 * I)", False),
        ("I / (1 + 3 * S + 2 * I)", False),
        ("I / (S + I^2)", False),
        ("I^2 / (S + I + R)", False),
        ("I * (S + I + R)", False),
    ],
)
def test_only_a_population_may_hold_cases_twice(rate, linear):
    assert (untraceable(sir(rate)) is None) == linear
    if not linear:
        with pytest.raises(abm.ScenarioError, match="'S -> I' is not linear"):
            abm.simulate(sir(rate, individuals={"infectiousness": GAMMA}), 1, 1)
