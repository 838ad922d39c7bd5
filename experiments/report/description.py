"""The tables and the figure that describe a scenario on a report's page."""

import numpy as np
import pandas as pd

from abm import Scenario
from experiments.plots.diagram import plot_flow_diagram
from experiments.report.content import Figure, Table
from experiments.text import counted, number

MOST_STATES_DRAWN = 24


def overview(scenario: Scenario) -> str:
    """Return a sentence on the scenario's size."""
    parts = [
        counted(int(scenario.initial.sum()), "person", "people"),
        counted(len(scenario.cities), "city", "cities"),
        counted(len(scenario.routes), "route"),
    ]
    parts += [counted(len(scenario.ages), "age group")] * bool(scenario.ages)
    unit = f" Rates are per {scenario.time_unit}." if scenario.time_unit else ""
    return f"{scenario.title or scenario.source}: {', '.join(parts)}.{unit}"


def diagrams(scenario: Scenario | None) -> list[Figure]:
    """Return the flow diagram, unless there is no scenario or it has too many states to draw."""
    if scenario is None or len(scenario.states) > MOST_STATES_DRAWN:
        return []
    caption = "The states and transitions. A rate is per person, or per city for a birth."
    return [Figure("flow_diagram", caption, lambda: plot_flow_diagram(scenario))]


def tables(scenario: Scenario) -> list[Table]:
    """Return the parameters that have an effect, and the interventions."""
    data = scenario.to_dict()
    written = data.get("parameters", {})
    local = {key for city in data["cities"].values() for key in city}
    rows = [
        {
            "parameter": name,
            "value": _value(scenario, name),
            "definition": written[name] + " (unless a city has its own)" * (name in local)
            if isinstance(written.get(name), str)
            else "",
        }
        for name in scenario.parameters.names.parameters
        if name in scenario.used
    ]
    found = [Table("parameters", "Parameters", pd.DataFrame(rows))]
    if planned := data.get("interventions"):
        frame = pd.DataFrame([{key: _words(row[key]) for key in row} for row in planned])
        found.append(Table("interventions", "Interventions", frame.fillna("")))
    return found


def _value(scenario: Scenario, name: str) -> str:
    if name in scenario.parameters.written_out:
        return "changes with time"
    values = scenario.values[name]
    if len(np.unique(values)) == 1:
        return number(values.flat[0])
    if values.size == len(values) <= 6:
        pairs = zip(scenario.cities, values.flat, strict=True)
        return "; ".join(f"{city}: {number(value)}" for city, value in pairs)
    return f"{number(np.nanmin(values))} to {number(np.nanmax(values))}"


def _words(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {item}" for key, item in value.items())
    return ", ".join(value) if isinstance(value, list) else str(value)
