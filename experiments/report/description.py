"""The tables and the figure that describe a scenario on a report's page."""

import numpy as np
import pandas as pd

from abm import Scenario
from abm.scenario import expression as ex
from experiments.plots.diagram import plot_flow_diagram
from experiments.report.content import Figure, Table
from experiments.text import counted, number

MOST_STATES_DRAWN = 24


def overview(scenario: Scenario) -> str:
    """Return a sentence on the scenario's size."""
    parts = [
        counted(int(scenario.initial[scenario.strata.living].sum()), "person", "people"),
        counted(len(scenario.cities), "city", "cities"),
        counted(len(scenario.routes), "route"),
    ]
    if vectors := scenario.disease.vectors:
        total = scenario.initial[scenario.strata.within(vectors)].sum()
        parts.insert(1, counted(int(total), "vector"))
    if scenario.strata.has_commuters:
        commuters = scenario.initial @ (scenario.strata.living & (scenario.strata.workplace >= 0))
        parts.append(counted(int(commuters), "fixed commuter"))
    parts += [counted(len(scenario.ages), "age group")] * bool(scenario.ages)
    unit = f" Rates are per {scenario.time_unit}." if scenario.time_unit else ""
    return f"{scenario.title or scenario.source}: {', '.join(parts)}.{unit}"


def species_notes(scenario: Scenario) -> list[str]:
    """Say who is counted, if anything but people can hold the infection."""
    others = [state for state in scenario.infected if state not in scenario.disease.cases]
    note = (
        "Infections, cases and peaks count people only. The infection has died out once there is "
        f"also nothing in {', '.join(others)}."
    )
    return [note] if others else []


def diagrams(scenario: Scenario | None) -> list[Figure]:
    """Return the flow diagram, unless there is no scenario or it has too many states to draw."""
    if scenario is None or len(scenario.states) > MOST_STATES_DRAWN:
        return []
    disease = scenario.disease
    each = "person" if disease.people == disease.states else "member of the state that it leaves"
    caption = f"The states and transitions. A rate is per {each}, or per city for a birth."
    if any(rule.shedding and rule.source is None for rule in disease.rules):
        caption += " A dashed arrow is shedding, at a rate per city; nobody moves along it."
    return [Figure("flow_diagram", caption, lambda: plot_flow_diagram(scenario))]


def tables(scenario: Scenario) -> list[Table]:
    """Return the parameters that have an effect, the noise and the interventions."""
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
    if noise := data.get("noise"):
        rows = [
            {"noise": name, **{key: str(own[key]) for key in own}} for name, own in noise.items()
        ]
        found.append(Table("noise", "Noise: gamma draws of mean 1", pd.DataFrame(rows)))
    if planned := data.get("interventions"):
        frame = pd.DataFrame([{key: _words(row[key]) for key in row} for row in planned])
        frame.insert(0, "intervention", [f"#{k + 1}" for k in range(len(frame))])
        found.append(Table("interventions", "Interventions", frame.fillna("")))
    return found


def _value(scenario: Scenario, name: str) -> str:
    if (formula := scenario.parameters.written_out.get(name)) is not None:
        counts = any(isinstance(part, ex.Count | ex.Among) for part in ex.walk(formula))
        causes = ["the counts"] * counts + ["time"] * ex.is_timed(formula)
        causes += ["noise"] * bool(ex.noise_names(formula))
        return f"changes with {' and '.join(causes)}" if causes else "depends on person and place"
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
