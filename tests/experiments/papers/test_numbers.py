"""Values worked out from the papers' equations, apart from this code, to the digits given."""

from decimal import Decimal
from functools import cache

import numpy as np
import pytest

import abm
import odecheck
from experiments.papers import age_groups, france, measles, multi_city, turkey
from experiments.papers.comparison import UNEXPLAINED

RECOMPUTED = {
    multi_city: {
        "R0 of A alone": "1.1059123",
        "R0 of B alone": "0.6541292",
        "R0 at g = 0.1": "0.8598979",
        "DFE at g = 0.1, S in A": "341.746",
        "DFE at g = 0.1, V in A": "1158.254",
        "DFE at g = 0.1, S in B": "546.438",
        "DFE at g = 0.1, V in B": "953.562",
        "Critical g": "0.0052824",
        "R0 at g = 0.0075": "0.9728",
        "R0 of two fully mixing groups": "0.8800",
        "R0 at r12 = 0.07, r21 = 0.05": "0.8682830",
        "R0 of five even cities": "0.8040338",
        "Backward bifurcation: beta at the fold": "0.7740520",
        "Backward bifurcation: beta at R0 = 1": "1.3321628",
        "Unstable I / N at beta = 1": "0.0681515",
        "Stable I / N at beta = 1": "0.7399855",
        "Chance that one case in A dies out, g = 0": "0.9042308",
        "Chance that one case in A dies out, g = 0.002": "0.9449648",
    },
    france: {
        "Rc at (0.88, 0.85)": "1.3216195",
        "Rc at (0.865, 0.865)": "1.2113239",
        "Rc at (0, 0)": "8.9727695",
        "Elasticity of Rc at (0.88, 0.85), North": "-0.057295",
        "Elasticity of Rc at (0.88, 0.85), South": "-5.622393",
        "Elasticity of Rc at (0.87, 0.86), North": "-0.401399",
        "Elasticity of Rc at (0.87, 0.86), South": "-5.774414",
        "Elasticity of Rc at (0.9, 0.83), North": "-0.012438",
        "Elasticity of Rc at (0.9, 0.83), South": "-4.875606",
        "Elasticity of Rc at (0.9, 0.9), North": "-4.500000",
        "Elasticity of Rc at (0.9, 0.9), South": "-4.500000",
        "Elasticity of Rc at (0.8, 0.8), North": "-2.000000",
        "Elasticity of Rc at (0.8, 0.8), South": "-2.000000",
        "Elasticity of the DFE's s at 0.85": "-5.6667",
        "Elasticity of the DFE's s at 0.87": "-6.6923",
        "Critical coverage, the other region at 0.9": "0.8866542",
        "beta for R0 = 10": "2.452",
        "beta for R0 = 20": "4.904",
        "First entry of the Jacobian": "-3.0000e-5",
        "Endemic s, North": "0.1073705",
        "Endemic s, South": "0.1129084",
        "Endemic i, North": "1.514991e-6",
        "Endemic i, South": "4.449392e-6",
        "Millions of cases, uneven": "1.009",
        "Millions of cases at 0.9, alpha = 1": "1.579",
        "Millions of cases at 0.865, alpha = 0.02": "0.976",
        "Six regions: Rc, uneven": "1.9206613",
        "Six regions: Rc, even": "1.4984525",
        "Six regions: millions of cases, uneven": "1.851",
        "Six regions: millions of cases, even": "2.103",
        "Chance that one infectious case dies out, North": "0.8947544",
        "Chance that one infectious case dies out, South": "0.7527226",
    },
    measles: {
        # alpha (R0* - 1) - mu
        "Critical epsilon at p = 1, w = 0": f"{0.05 * (600 / (365 / 9 + 1 / 70) - 1) - 1 / 70:.7f}",
    },
    turkey: {
        "One patch: R0": "0.3003217",
        "One patch: DFE, S": "76.683",
        "One patch: DFE, V": "423.317",
        "Two patches: R0": "0.2676869",
        "Two patches: DFE, S1": "76.683",
        "Two patches: DFE, V1": "423.317",
        "Two patches: DFE, S2": "95.854",
        "Two patches: DFE, V2": "529.146",
        "R0 of patch 1 alone": "0.3003",
        "R0 of patch 2 alone": "0.2318",
        "Next-generation eigenvalue 1": "0.2677",
        "Next-generation eigenvalue 2": "0.1440",
        "RMSE at the paper's values": "1147",
    },
}


@cache
def numbers(paper):
    return {number.quantity: number for number in paper.numbers()}


@pytest.mark.parametrize(
    ("paper", "quantity"), [(paper, name) for paper, rows in RECOMPUTED.items() for name in rows]
)
def test_each_recomputed_value(paper, quantity):
    expected = Decimal(RECOMPUTED[paper][quantity])
    assert Decimal(numbers(paper)[quantity].computed).quantize(expected) == expected


@pytest.mark.parametrize("paper", RECOMPUTED)
def test_every_difference_has_a_reason(paper):
    assert [name for name, number in numbers(paper).items() if number.why == UNEXPLAINED] == []


@pytest.mark.parametrize(("p", "r0"), [(0.9, 5.794634), (0, 9.591518)])
def test_the_shipped_age_groups_give_r0_to_half_a_percent(p, r0):
    scenario = abm.load("measles-ages").with_values({"p": p})
    assert odecheck.r0(scenario) == pytest.approx(r0, rel=0.005)


def test_r0_and_both_age_profiles_converge_in_proportion_to_the_width():
    errors = age_groups.convergence((2.5, 1.25))
    coarse, fine = errors[["R0 error", "disease-free profile", "endemic profile"]].to_numpy()
    assert fine / coarse == pytest.approx(0.5, abs=0.05)
    assert fine.max() < 0.01


def test_uneven_vaccination_raises_the_mean_r0():
    table = multi_city.uneven_vaccination(seed=1, draws=1000)
    for narrower, wider in zip(table["mean"], table["mean"][1:], strict=False):
        assert wider.low > narrower.high
    assert (table["least"][1:] < 0.8040338).all()


def test_the_sign_in_equation_10_accounts_for_table_2():
    for (first, second), (_, printed) in france.TABLE_2.items():
        root = np.sqrt(4 * 0.02**2 * (1 - first) * (1 - second) + (first - second) ** 2)
        slope = 1 + (-2 * 0.02**2 * (1 - first) + first - second) / root
        assert f"{-second * slope / (2 - first - second + root):.2f}" == printed


def test_turkeys_cases_fit_better_than_in_the_paper_but_identify_nothing():
    options = {"count": "E -> I", "cumulative": True, "starts": 1, "seed": 1}
    fit = odecheck.fit(abm.load("turkey-2001"), turkey.CASES, turkey.BOUNDS, **options)
    assert fit.rmse < 1034.5
    assert sorted(fit.parameters["status"]) == ["not identified"] * 2 + ["on a bound"] * 5
    solved = turkey.cumulative_cases(odecheck.solve(fit.scenario, range(12)))
    assert fit.cases["fitted"].to_numpy() == pytest.approx(solved)
