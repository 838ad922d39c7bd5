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
    """Return a copy in which infection and shedding lose what they would be with no cases."""
    data, parameters = scenario.to_dict(), scenario.parameters
    twins: dict[str, str] = {}  # of the parameters that may hold counts, with no cases

    def no_cases(term: re.Match[str]) -> str:
        name = term[2]
        if name in scenario.infected:
            return f"0 * {term[0]}" if term[1] else "0"
        if name not in parameters.written_out or name not in data.get("parameters", {}):
            return term[0]
        if name not in twins:
            twin = f"{name}_with_no_cases"
            while twin in {*parameters.names.parameters, *scenario.states, *twins.values()}:
                twin += "_"
            twins[name] = twin
            for table in (data["parameters"], *data["cities"].values()):
                if name in table:
                    own = table[name]
                    table[twin] = _TERM.sub(no_cases, own) if isinstance(own, str) else own
        return twins[name]

    lines = data["disease"]["transitions"]
    for number in {r.transition for r in scenario.disease.rules if r.infection or r.shedding}:
        arrow, _, rate = lines[number].partition(":")
        lines[number] = f"{arrow}: ({rate}) - ({_TERM.sub(no_cases, rate)})"
    return Scenario(data, scenario.source)
