"""R0 of a scenario."""

from abm import Scenario
from odecheck.next_generation import NextGeneration


def r0(scenario: Scenario) -> float:
    """Return the basic reproduction number at the DFE, without imports or interventions."""
    return NextGeneration(scenario).r0
