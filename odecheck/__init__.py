"""The mean field of a scenario, its extinction theory, and the agents checked against both."""

from typing import TYPE_CHECKING

from abm.lazy import lazy_names

if TYPE_CHECKING:
    from odecheck.disease_free import dfe, from_dfe
    from odecheck.reproduction import r0
    from odecheck.trajectory import solve

__all__ = [
    "dfe",
    "from_dfe",
    "r0",
    "solve",
]

__getattr__ = lazy_names(
    __name__,
    {
        "dfe": "odecheck.disease_free",
        "from_dfe": "odecheck.disease_free",
        "r0": "odecheck.reproduction",
        "solve": "odecheck.trajectory",
    },
)
