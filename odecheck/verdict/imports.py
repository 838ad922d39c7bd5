"""A scenario without its imports, for the parts that need infection to come from cases alone."""

import math
import re

from abm import Scenario
from abm.scenario.parser import NAME

_TERM = re.compile(rf"(among\s*\(\s*)?(?<![\w.])({NAME})")


def has_imports(scenario: Scenario) -> bool:
    """Say whether a rate of infection may be above 0 with no case present."""
    return scenario.without("interventions").last_import > -math.inf


def without_imports(scenario: Scenario) -> Scenario:
    """Return a copy in which each rate of infection loses what it would be with no cases."""

    def no_cases(term: re.Match[str]) -> str:
        if term[2] not in scenario.infected:
            return term[0]
        return f"0 * {term[0]}" if term[1] else "0"

    data = scenario.to_dict()
    lines = data["disease"]["transitions"]
    for number in {rule.transition for rule in scenario.disease.rules if rule.infection}:
        arrow, _, rate = lines[number].partition(":")
        lines[number] = f"{arrow}: ({rate}) - ({_TERM.sub(no_cases, rate)})"
    return Scenario(data, scenario.source)
