"""SEIR with uneven vaccination in France: Alexander et al. 2014, arXiv:1408.0695."""

from functools import partial
from typing import Any

import numpy as np

import abm
import odecheck
from experiments.commands.script import run_study
from experiments.papers.comparison import Number, paper_report, several
from experiments.plots import papers as plots
from experiments.plots import style
from experiments.report import Figure, Report, Table
from odecheck.closed_forms import france_rc
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.disease_free import disease_free_strata

COVERAGES = ["North.delta", "South.delta"]
TABLE_2 = {
    (0.88, 0.85): ("-0.05", "-5.60"),
    (0.87, 0.86): ("-0.40", "-5.72"),
    (0.9, 0.83): ("-0.01", "-4.87"),
    (0.9, 0.9): ("-4.50", "-4.32"),
    (0.8, 0.8): ("-2.00", "-1.92"),
}
CUT = "The paper cuts the digits off instead of rounding."
SIGN = "Equation 10 has the wrong sign on the alpha^2 term for the second region."
SQUARED = "Section 5.3 drops a factor of 2 on squaring, so its last formula gives 1.168."
BETA = "The formula in A.7 is right, but at the paper's rates it does not give the printed range."
ROUGH = (
    "The paper gives a round figure and no start; ours is one case in a million. This run also "
    "doubles the contact rate: the next row keeps it, and has fewer cases than uneven coverage."
)
STRAY = "The Jacobian printed as (7) has a stray beta on its diagonal."
ASSUMED = "The paper has no coverage for the 22 regions; ours is assumed."


def scenarios() -> dict[str, abm.Scenario]:
    """Return the runs of the paper's Figures 4 to 7."""
    two, six = abm.load("france-two-patch"), abm.load("france-six-regions")
    return {
        "two-uneven": two,
        "two-even": two.with_values({"delta": 0.9, "alpha": 1}),
        "six-uneven": six,
        "six-even": six.with_values({"delta": 0.833, "pi": 0, "population": 3_600_000}),
    }


def numbers() -> list[Number]:
    """Return the paper's numbers, and ours on the same models."""
    two, two_even, six, six_even = scenarios().values()
    rates = {name: two.value(name) for name in ("beta", "alpha", "phi", "gamma", "mu")}

    def covered(*coverage: float) -> abm.Scenario:
        return two.with_values(dict(zip(COVERAGES, coverage, strict=True)))

    def millions(scenario: abm.Scenario) -> float:
        return odecheck.outbreak(scenario).infections / 1e6

    found = [
        Number(f"Rc at {pair}", odecheck.r0(covered(*pair)), f"{france_rc(*pair, **rates):.6f}")
        for pair in [(0.88, 0.85), (0.865, 0.865), (0, 0)]
    ]
    for pair, printed in TABLE_2.items():
        north, south = odecheck.sensitivity(covered(*pair), parameters=COVERAGES)
        found.append(Number(f"Elasticity of Rc at {pair}, North", north, printed[0], CUT))
        found.append(Number(f"Elasticity of Rc at {pair}, South", south, printed[1], SIGN))
    free = odecheck.sensitivity(covered(0.85, 0.87), "dfe", ["delta"]).xs("S", axis=1, level=1)
    critical = odecheck.threshold(covered(0.9, 0.9), "North.delta", (0.5, 1))
    betas = np.array([10, 20]) * rates["beta"] / odecheck.r0(covered(0, 0))
    slopes = MeanField(two).jacobian(disease_free_strata(two)).toarray()
    endemic = next(state for state in odecheck.equilibria(two) if state.cases).counts / 11e6
    one_case = [two.with_values({"initial.I": 0, f"{city}.initial.I": 1}) for city in two.cities]
    chances = map(odecheck.extinction_probability, one_case)
    uneven, even = millions(six), millions(six_even)
    return [
        *found,
        *several("Elasticity of the DFE's s at {}", (0.85, 0.87), free.iloc[0], ["-5.7", "-6.7"]),
        Number("Critical coverage, the other region at 0.9", critical, "1.168", SQUARED),
        *several("beta for R0 = {}", (10, 20), betas, ["1.1", "2.2"], BETA),
        # The paper holds N fixed, so one more in S is one fewer in R.
        Number("First entry of the Jacobian", slopes[0, 0] - slopes[0, 3], "-2.20003", STRAY),
        *several("Endemic s, {}", two.cities, endemic[:, 0]),
        *several("Endemic i, {}", two.cities, endemic[:, 2]),
        Number("Millions of cases, uneven", millions(two), "1"),
        Number("Millions of cases at 0.9, alpha = 1", millions(two_even), "1.5", ROUGH),
        Number("Millions of cases at 0.865, alpha = 0.02", millions(covered(0.865, 0.865))),
        *several("Six regions: Rc, {}", ["uneven", "even"], map(odecheck.r0, [six, six_even])),
        Number("Six regions: millions of cases, uneven", uneven),
        Number("Six regions: millions of cases, even", even, "more", holds=even > uneven),
        Number("22 regions: Rc", odecheck.r0(abm.load("france-22-regions")), reason=ASSUMED),
        *several("Chance that one infectious case dies out, {}", two.cities, chances),
    ]


def study(seed: int = 1, workers: int | None = None) -> Report:
    """Reproduce the paper on uneven vaccination in France."""
    two = abm.load("france-two-patch")

    def unevenness() -> Any:
        ax, mean = style.axes(size=(5, 3.4)), np.linspace(0.75, 0.95, 41)
        for gap in (0, 0.05, 0.1):
            coverage = {"North.delta": mean + gap / 2, "South.delta": mean - gap / 2}
            ax.plot(mean, odecheck.r0_batch(two, coverage), label=f"Gap of {gap}")
        ax.axhline(1, color=style.GREY, linewidth=0.8)
        ax.set(xlabel="Mean coverage of the two regions", ylabel="Rc")
        return ax.legend()

    def wave(scenario: abm.Scenario) -> Any:
        runs = abm.simulate(scenario, 4, seed, np.linspace(0, 1000, 251), workers)
        return plots.each_state(runs, per_head=True)

    figures = [
        Figure(
            "france-equilibria",
            "Figure 2: the equilibria against coverage in the North, with the South at 0.9.",
            lambda: plots.equilibrium_cases(
                two.with_values({"delta": 0.9}), "North.delta", (0.8, 0.95)
            ),
        ),
        Figure("france-rc", "Figure 3: at any mean, a gap in coverage raises Rc.", unevenness),
        *(
            Figure(
                f"france-{name}", f"Figure {number}, at full size. {plots.KEY}", partial(wave, s)
            )
            for number, (name, s) in enumerate(scenarios().items(), 4)
        ),
    ]
    names = [*COVERAGES, "beta", "alpha", "phi", "gamma", "mu"]
    endemic = odecheck.sensitivity(two, "endemic", names).drop(columns="R", level="state")
    endemic.columns = [f"{state} in {city}" for city, state in endemic.columns]
    heading = "Elasticities of the endemic state, which the paper leaves undone"
    table = Table("france-endemic-elasticities", heading, endemic)
    return paper_report("france", "Uneven vaccination in France", numbers(), figures, seed, [table])


if __name__ == "__main__":
    run_study(study)
