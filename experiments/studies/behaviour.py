"""Compare what people do about an epidemic, through the Mesa model and its DataCollector."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pandas as pd

import abm
from abm.agents.compatibility import mesa
from abm.engine.seeds import whole_number
from abm.estimates import mean
from abm.progress import Progress
from experiments.plots import style
from experiments.report import Figure, Table


def collect(
    scenario: abm.Scenario,
    people: Mapping[str, type[abm.Person]],
    reporters: Mapping[str, Callable[[abm.EpidemicModel], float]],
    replicates: int,
    seed: int,
    progress: Progress | None,
) -> pd.DataFrame:
    """Run each class of people, and return what was collected at each step of each run."""
    frames: list[pd.DataFrame] = []
    for replicate in range(whole_number(replicates, "--replicates", 2)):
        for name, person_class in people.items():
            collector = mesa.DataCollector({"time": "time", **reporters})
            abm.EpidemicModel(
                scenario,
                rng=seed,
                replicate=replicate,
                person_class=person_class,
                datacollector=collector,
            ).run_model()
            frame = collector.get_model_vars_dataframe()
            frames.append(frame.assign(people=name, replicate=replicate))
            if progress:
                progress(len(frames), replicates * len(people))
    return pd.concat(frames, ignore_index=True)


def outcomes(outcome: pd.DataFrame) -> Table:
    """Tabulate the mean of outcomes that are indexed by people and replicate."""
    groups = outcome.groupby("people", sort=False)
    rows = [{"people": name, **{c: mean(runs[c]) for c in runs}} for name, runs in groups]
    return Table("outcomes", "Means over the runs", pd.DataFrame(rows), "Intervals are 95%.")


def curves(scenario: abm.Scenario, collected: pd.DataFrame) -> Figure:
    """Return the figure of every reporter's mean over time."""
    caption = "Means over the runs, with 95% intervals."
    return Figure("behaviour", caption, partial(_draw, scenario, collected))


def _draw(scenario: abm.Scenario, collected: pd.DataFrame) -> Any:
    columns = collected.columns.drop(["time", "people", "replicate"])
    panels = style.panels(len(columns), size=(4, 3))
    for ax, column in zip(panels, columns, strict=True):
        for name, runs in collected.groupby("people", sort=False):
            means = {time: mean(values) for time, values in runs.groupby("time")[column]}
            ax.plot(list(means), [m.value for m in means.values()], label=name)
            low, high = zip(*((max(m.low, 0), m.high) for m in means.values()), strict=True)
            ax.fill_between(list(means), low, high, alpha=0.2, linewidth=0)
        ax.set(xlabel=style.time_label(scenario), ylabel=f"{column.capitalize()} (people)")
    panels[0].legend()
    return panels
