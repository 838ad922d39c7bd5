"""The mean field of a scenario, its extinction theory, and the agents checked against both."""

from typing import TYPE_CHECKING

from abm.lazy import lazy_names

if TYPE_CHECKING:
    from odecheck import closed_forms as closed_forms
    from odecheck import extinction as extinction
    from odecheck.endemic.equilibrium import EquilibriumWarning, equilibria
    from odecheck.epidemic.major import major_outbreaks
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
    "major_outbreaks",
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

__getattr__, __dir__ = lazy_names(__name__)
