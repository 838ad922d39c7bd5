"""The mean field of a scenario, its extinction theory, and the agents checked against both."""

from typing import TYPE_CHECKING

from abm.lazy import lazy_names

if TYPE_CHECKING:
    from odecheck.disease_free import dfe, from_dfe
    from odecheck.extinction.branching_process import extinction_probability
    from odecheck.extinction.exact import mean_extinction_time
    from odecheck.noise import linear_noise
    from odecheck.fitting.result import fit
    from odecheck.reproduction import r0
    from odecheck.trajectory import solve
    from odecheck.verdict.validate import validate

__all__ = [
    "dfe",
    "extinction_probability",
    "fit",
    "from_dfe",
    "linear_noise",
    "mean_extinction_time",
    "r0",
    "solve",
    "validate",
]

__getattr__ = lazy_names(
    __name__,
    {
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
