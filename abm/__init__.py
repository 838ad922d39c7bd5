"""Exact stochastic epidemics on a network of cities, as counts or as Mesa agents."""

from typing import TYPE_CHECKING

from abm.errors import ScenarioError
from abm.lazy import lazy_names
from abm.version import __version__

if TYPE_CHECKING:
    from abm.estimates import Estimate
    from abm.scenario.files import load
    from abm.scenario.scenario import Scenario

__all__ = ["Estimate", "Scenario", "ScenarioError", "__version__", "load"]

__getattr__ = lazy_names(
    __name__,
    {
        "Estimate": "abm.estimates",
        "Scenario": "abm.scenario.scenario",
        "load": "abm.scenario.files",
    },
)
