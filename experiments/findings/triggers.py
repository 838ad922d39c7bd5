"""How often and when the interventions that respond to counts acted."""

import numpy as np
import pandas as pd

from abm import estimates
from abm.results.actions import Acted
from abm.results.runs import Outcomes
from abm.scenario.scenario import Scenario
from experiments.report import Table
from experiments.text import counted, moment


def _conditions(scenario: Scenario) -> dict[int, str]:
    written = scenario.to_dict().get("interventions", [])
    return {
        number: written[number].get("when") or f"until {written[number]['release']}"
        for number in scenario.switches.triggers
    }


def _turns(result: Acted, number: int, replicates: np.ndarray) -> np.ndarray:
    runs = result._turns["run"][result._turns["intervention"] == number]
    return np.bincount(np.searchsorted(np.sort(replicates), runs), minlength=len(replicates))


def in_runs(runs: Outcomes) -> list[Table]:
    """Return a table with a row for each trigger, if there are any."""
    if not len(runs.scenario.switches):
        return []
    rows = []
    for number, condition in _conditions(runs.scenario).items():
        first = runs.acted[np.isfinite(runs.acted[:, number]), number]
        time = estimates.mean(first).within(0.0, float(runs.times[-1])) if len(first) else None
        row = {
            "intervention": f"#{number + 1}",
            "when": condition,
            "share of runs": estimates.wilson(len(first), len(runs.replicates)),
            "first time": time,
            "turns": estimates.mean(_turns(runs, number, runs.replicates)).within(0.0),
        }
        moved = estimates.mean(runs.moved[:, number]).within(0.0)
        rows.append(row | {"moved": moved if runs.scenario.interventions[number].moves else None})
    caption = (
        "The first time is a mean over the runs in which it acted, and the turns and those moved "
        "are means over all, with 95% intervals. With `each_city`, every city's turns count."
    )
    return [Table("triggers", "When the triggers acted", pd.DataFrame(rows), caption)]


def in_the_ode(found: Acted) -> list[str]:
    """Return a sentence on each trigger."""
    sentences = []
    for number, condition in _conditions(found.scenario).items():
        turns, what = int(_turns(found, number, np.zeros(1))[0]), "does not act"
        if turns:
            what = f"acts at {moment(found.acted[number], found.scenario.time_unit, digits=4)}"
            what += f", and {counted(turns - 1, 'time')} more" * (turns > 1)
            what += f", moving {found.moved[number]:,.6g} in all" * bool(found.moved[number])
        sentences.append(f"In the ODE, intervention #{number + 1} ({condition}) {what}.")
    return sentences
