"""The methods of simulating: what each is called, and what it cannot do."""

from abm.errors import ScenarioError, unknown
from abm.scenario.scenario import Scenario

APPROXIMATIONS = {"leap": "tau-leaping", "averaged": "averaged travel"}
METHODS = ("exact", *APPROXIMATIONS)


def require_method(method: str, scenario: Scenario | None = None, agents: bool = False) -> None:
    """Refuse a method that does not exist, or that cannot run a scenario."""
    if method not in METHODS:
        raise unknown("method", str(method), METHODS)
    if method != "exact" and scenario and (agents or scenario.traits):
        doing = "leaping moves counts" if method == "leap" else "averaging pools people"
        refused = "follow [individuals]" if scenario.traits else "track agents"
        raise ScenarioError(
            f"{scenario.source}: {doing}, so it cannot {refused}. Use the exact method."
        )
    if method == "leap" and scenario:
        scenario.require_timed("tau-leaping", "Use the exact method.", sizes="")


def labelled_method(method: str) -> str:
    """Return "exact", or "approximate" with the kind of approximation."""
    return "exact" if method == "exact" else f"approximate ({APPROXIMATIONS.get(method, method)})"
