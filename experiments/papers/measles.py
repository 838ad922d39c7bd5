"""Castillo-Garsow and Villarreal Aranda, "Three Models for Measles Control". Time is in years."""

from dataclasses import replace
from typing import Any

import numpy as np

import abm
import odecheck
from experiments.commands.script import run_study
from experiments.papers.age_groups import CONTINUOUS, convergence, grouped
from experiments.papers.comparison import Number, paper_report
from experiments.plots import papers as plots
from experiments.plots import style
from experiments.report import Figure, Report, Table
from odecheck import closed_forms
from odecheck.reproduction.disease_free import disease_free_strata

CAPTIONS = {
    4: ({"w": 0.2, "p": 0.75}, "4.36044"),
    5: ({"w": 0.2, "p": 0.85}, "4.34643"),
    6: ({"w": 0, "p": 0.9}, "4.53552"),
    7: ({"w": 0, "p": 0.95}, "4.32542"),
}
UNPRINTED = "The captions rest on parameters that are not printed. Ours are in measles-two-dose."
SIGN = (
    "Equations 13, 18 and 19 have the wrong sign: v(a) falls as exp(-alpha a + W(a)). The values "
    "of equation 24 above have that corrected."
)
EPSILON = (
    "The text after equation 56 has the wrong case and sign. With p = 1 and w = 0, elimination "
    "needs epsilon > alpha (R0* - 1) - mu."
)
FADES = "The values are ours. The ODE stays endemic, but in a million people measles fades out."
SWAP = "The text before equation 57 swaps q and 1 - q. We follow the equations."


def numbers() -> list[Number]:
    """Return the paper's formulas at our values, beside the general analyses."""
    svir, doses, booster = (abm.load(f"measles-{name}") for name in ("svir", "two-dose", "booster"))
    rates = {name: doses.value(name) for name in ("beta", "gamma", "p", "alpha", "mu")}
    formulas = [
        ("constant rates (25)", svir, closed_forms.svir_r0(w=0.02, **rates)),
        ("two doses (55)", doses, closed_forms.two_dose_r0(w=0.2, epsilon=0.005, **rates)),
        ("boosters (62)", booster, closed_forms.booster_r0(q=0.5, **rates)),
    ]
    found = [Number(f"R0, {name}", odecheck.r0(s), f"{r0:.6f}") for name, s, r0 in formulas]
    fine = grouped(0.25)
    for p in (0.9, 0):
        r0, exact = odecheck.r0(fine.with_values({"p": p})), replace(CONTINUOUS, p=p).reproduction()
        quantity = f"R0 by age (24), p = {p}: 3-month groups, to 0.5%"
        found.append(Number(quantity, r0, f"{exact:.6f}", holds=abs(r0 / exact - 1) < 0.005))
    aged_ten = disease_free_strata(fine).reshape(-1, 4)[fine.ages.index("10")]
    share, printed = aged_ten[1] / aged_ten.sum(), 0.9 * np.exp(0.05 * 10 - 0.04 * 5)
    found.append(Number("Share vaccinated at age 10 (19)", share, f"{printed:.4f}", SIGN))
    epsilon = odecheck.threshold(doses.with_values({"p": 1, "w": 0}), "epsilon", (0, 5))
    printed = rates["alpha"] * (1 - rates["beta"] / (rates["gamma"] + rates["mu"])) - rates["mu"]
    births_only = odecheck.r0(booster.with_values({"p": 1, "q": 0}))
    boosted, swapped = booster.with_values({"q": 0.9}), closed_forms.booster_r0(q=0.1, **rates)
    return [
        *found,
        Number("Critical epsilon at p = 1, w = 0", epsilon, f"{printed:.4f}", EPSILON),
        Number("R0 at p = 1 with no boosters", births_only, "above 1", holds=births_only > 1),
        Number("R0 at q = 0.9, by the text", odecheck.r0(boosted), f"{swapped:.4f}", SWAP),
        *(
            Number(f"R0 in Figure {figure}", odecheck.r0(doses.with_values(values)), r0, UNPRINTED)
            for figure, (values, r0) in CAPTIONS.items()
        ),
    ]


def study(seed: int = 1, workers: int | None = None) -> Report:
    """Reproduce the three models for measles control."""
    doses, booster, errors = (
        abm.load("measles-two-dose"),
        abm.load("measles-booster"),
        convergence(),
    )

    def by_age() -> Any:
        left, middle, right = style.panels(3, size=(3.6, 3))
        force = np.linspace(0, 3 * CONTINUOUS.endemic_force(), 60)
        left.plot(1e4 * force, list(map(CONTINUOUS.reproduction, force)), color=style.THEORY)
        left.axhline(1, color=style.GREY, linewidth=0.8)
        left.set(xlabel="Infections per 10,000 contacts", ylabel="H")
        city = abm.load("measles-ages").scaled(5)  # in one million, measles soon fades out
        endemic = max(odecheck.equilibria(city), key=lambda state: state.cases)
        runs = abm.simulate(city.starting_from(endemic.by_stratum), 1, seed, [10], workers)
        exact = CONTINUOUS.profile(range(21), CONTINUOUS.endemic_force())
        plots.age_profile(middle, runs, exact)
        errors.set_index("width").drop(columns=["groups", "R0"]).plot(
            ax=right, loglog=True, style="o-"
        )
        right.set(xlabel="Width of a group (years)", ylabel="Error", ylim=(1e-3, 0.1))
        right.set_xticks(errors["width"], [f"{width:g}" for width in errors["width"]])
        right.minorticks_off()
        return right

    def surfaces() -> Any:
        left, right = style.panels(2, size=(4.2, 3.2))
        plots.r0_surface(left, doses, {"p": np.linspace(0, 1, 41), "w": np.linspace(0, 0.5, 41)})
        plots.r0_surface(right, booster, {"p": np.linspace(0, 1, 81), "q": np.linspace(0, 1, 201)})
        return left

    def seventy_years() -> Any:
        panels = style.panels(8, 4, size=(2.9, 2.5), sharex=True, sharey="row")
        for column, (values, _) in enumerate(CAPTIONS.values()):
            runs = abm.simulate(
                doses.with_values(values), 4, seed, np.linspace(0, 70, 421), workers
            )
            title = "p = {p}, w = {w}".format(**values)
            plots.beside_ode(panels[column], runs, "I", title)
            plots.beside_ode(panels[column + 4], runs, "R")
        return panels

    figures = [
        Figure(
            "measles-ages",
            "Figure 1, whose crossing of 1 is the endemic state; its age profile, with five "
            "million agents ten years after starting there; and how age groups approach the "
            "paper's integrals.",
            by_age,
        ),
        Figure("measles-r0", "Figures 3 and 9. R0 is below 1 only beyond the red line.", surfaces),
        Figure("measles-doses", f"Figures 4 to 7. {plots.KEY} {FADES}", seventy_years),
    ]
    caption = "R0's error is relative. A profile's is the share of people who are misplaced."
    table = Table("measles-convergence", "Age groups against the integrals", errors, caption)
    title = "Three models for measles control"
    return paper_report("measles", title, numbers(), figures, seed, [table])


if __name__ == "__main__":
    run_study(study)
