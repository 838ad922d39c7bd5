"""The printed equations of vectors, reservoirs, the dead and parameters that hold counts."""

from experiments.report.equations import Equations
from tests.builders import build, town
from tests.experiments.test_report import spoken


def test_only_the_living_age_and_travel():
    scenario = build(
        "SDVW",
        "",
        ["S -> D : among(V, 2)", "-> V : 3", "V -> new V : home.a", "-> W : S"],
        {"A": {"population": 5}, "B": {"population": 5}},
        parameters={"a": 1},
        dead=["D"],
        vectors=["V"],
        reservoirs=["W"],
        ages={"groups": ["young", "old"], "shares": [1, 1], "widths": [2]},
        routes=[{"from": "A", "to": "B", "rate": 1, "return": 1}],
    )
    living, dead, vectors, water = spoken(scenario)[:4]
    assert "ageing" in living and "travel" in living
    assert dead == "{dD_hca|dt}=(V_c2)S_hca"
    assert vectors == "{dV_c|dt}=3+a_cV_c−a_cV_c"
    assert water == "{dW_c|dt}=S_c"
    legend = Equations(scenario).legend()
    assert "The dead: D. Vectors: V. Reservoirs: W. N is the living people present." in legend


def test_a_parameter_that_holds_counts_has_its_own_equation():
    values = {"foi": "2 * abs(I - 1) / floor(N)"}
    scenario = build("SI", "I", ["S -> I : foi"], town(9, I=1), parameters=values)
    assert spoken(scenario) == ["{dS|dt}=−foiS", "{dI|dt}=foiS", "foi={2|I−1||⌊N⌋}"]
