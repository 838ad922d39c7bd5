"""Exact stochastic epidemics on a network of cities, as counts or as Mesa agents."""

from typing import TYPE_CHECKING

from abm.errors import AveragingWarning, ScenarioError
from abm.lazy import lazy_names
from abm.version import __version__

if TYPE_CHECKING:
    from abm.agents.history import History, trace
    from abm.agents.model import EpidemicModel
    from abm.agents.person import Event, Person
    from abm.estimates import Estimate
    from abm.results.runs import Runs, Summary, load_runs
    from abm.scenario.files import load
    from abm.scenario.scenario import Scenario
    from abm.simulation import simulate, summarise

__all__ = [
    "AveragingWarning",
    "EpidemicModel",
    "Estimate",
    "Event",
    "History",
    "Person",
    "Runs",
    "Scenario",
    "ScenarioError",
    "Summary",
    "__version__",
    "load",
    "load_runs",
    "simulate",
    "summarise",
    "trace",
]

__getattr__, __dir__ = lazy_names(__name__)
