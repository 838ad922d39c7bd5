"""The mean field of a scenario, its extinction theory, and the agents checked against both."""

from typing import TYPE_CHECKING

from abm.lazy import lazy_names

if TYPE_CHECKING:
    from odecheck.endemic.equilibrium import EquilibriumWarning, equilibria
    from odecheck.epidemic.size import final_size, outbreak
    from odecheck.extinction.branching_process import extinction_probability
    from odecheck.extinction.exact import mean_extinction_time
    from odecheck.fitting.result import fit
    from odecheck.ode.linear_noise import linear_noise
    from odecheck.ode.trajectory import solve
    from odecheck.parametric.batch import r0_batch, r0_grid
    from odecheck.parametric.bifurcation import bifurcation
    from odecheck.parametric.elasticities import sensitivity
    from odecheck.parametric.thresholds import threshold
    from odecheck.reproduction.disease_free import dfe, from_dfe
    from odecheck.reproduction.numbers import r0, r0_alone
    from odecheck.scope import TheoryWarning
    from odecheck.verdict.validate import validate

__all__ = [
    "EquilibriumWarning",
    "TheoryWarning",
    "bifurcation",
    "dfe",
    "equilibria",
    "extinction_probability",
    "final_size",
    "fit",
    "from_dfe",
    "linear_noise",
    "mean_extinction_time",
    "outbreak",
    "r0",
    "r0_alone",
    "r0_batch",
    "r0_grid",
    "sensitivity",
    "solve",
    "threshold",
    "validate",
]

__getattr__ = lazy_names(
    __name__,
    {
        "bifurcation": "odecheck.parametric.bifurcation",
        "equilibria": "odecheck.endemic.equilibrium",
        "EquilibriumWarning": "odecheck.endemic.equilibrium",
        "TheoryWarning": "odecheck.scope",
        "final_size": "odecheck.epidemic.size",
        "outbreak": "odecheck.epidemic.size",
        "r0_alone": "odecheck.reproduction.numbers",
        "r0_batch": "odecheck.parametric.batch",
        "r0_grid": "odecheck.parametric.batch",
        "sensitivity": "odecheck.parametric.elasticities",
        "threshold": "odecheck.parametric.thresholds",
        "dfe": "odecheck.reproduction.disease_free",
        "extinction_probability": "odecheck.extinction.branching_process",
        "fit": "odecheck.fitting.result",
        "from_dfe": "odecheck.reproduction.disease_free",
        "mean_extinction_time": "odecheck.extinction.exact",
        "r0": "odecheck.reproduction.numbers",
        "solve": "odecheck.ode.trajectory",
        "linear_noise": "odecheck.ode.linear_noise",
        "validate": "odecheck.verdict.validate",
    },
)
