"""The mean field of a scenario, its extinction theory, and the agents checked against both."""

from typing import TYPE_CHECKING

from abm.lazy import lazy_names

if TYPE_CHECKING:
    from odecheck.batch import r0_batch, r0_grid
    from odecheck.diagram import bifurcation
    from odecheck.disease_free import dfe, from_dfe
    from odecheck.elasticities import sensitivity
    from odecheck.equilibrium import EquilibriumWarning, equilibria
    from odecheck.extinction.branching_process import extinction_probability
    from odecheck.extinction.exact import mean_extinction_time
    from odecheck.fitting.result import fit
    from odecheck.noise import linear_noise
    from odecheck.outbreaks import final_size, outbreak
    from odecheck.reproduction import r0, r0_alone
    from odecheck.scope import TheoryWarning
    from odecheck.thresholds import threshold
    from odecheck.trajectory import solve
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
        "bifurcation": "odecheck.diagram",
        "equilibria": "odecheck.equilibrium",
        "EquilibriumWarning": "odecheck.equilibrium",
        "TheoryWarning": "odecheck.scope",
        "final_size": "odecheck.outbreaks",
        "outbreak": "odecheck.outbreaks",
        "r0_alone": "odecheck.reproduction",
        "r0_batch": "odecheck.batch",
        "r0_grid": "odecheck.batch",
        "sensitivity": "odecheck.elasticities",
        "threshold": "odecheck.thresholds",
        "dfe": "odecheck.disease_free",
        "extinction_probability": "odecheck.extinction.branching_process",
        "fit": "odecheck.fitting.result",
        "from_dfe": "odecheck.disease_free",
        "mean_extinction_time": "odecheck.extinction.exact",
        "r0": "odecheck.reproduction",
        "solve": "odecheck.trajectory",
        "linear_noise": "odecheck.noise",
        "validate": "odecheck.verdict.validate",
    },
)
