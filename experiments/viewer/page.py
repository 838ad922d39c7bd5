"""The viewer's page."""

import time

import numpy as np
import solara
import solara.lab
from matplotlib.figure import Figure
from mesa.visualization import SolaraViz
from mesa.visualization.utils import update_counter

from abm import ScenarioError
from experiments.plots import style
from experiments.plots.live import plot_so_far
from experiments.plots.network import plot_network
from experiments.text import counted, number
from experiments.viewer.model import Session, ViewedModel
from experiments.viewer.setup import NOTCHES, Choice, Setup

SECONDS_TO_SETTLE = 0.15  # a slider that is still being dragged starts no work

served: list[Setup] = []  # Solara finds a page by its module's name, so it takes no arguments


def _picture(figure: Figure, model: ViewedModel) -> None:
    solara.FigureMatplotlib(figure, format="png", dpi=110, dependencies=[model, model.time])


def cities(model: ViewedModel) -> None:
    """Draw the city graph."""
    figure, choice = Figure((6, 4.2), layout="constrained"), model.choice
    plot_network(
        choice.scenario,
        model.stratum_counts,
        figure.subplots(),
        positions=choice.setup.positions,
        top=choice.highest_prevalence,
    )
    trips = choice.scenario.routes.round_trip.any()
    figure.suptitle("Circles: people present" + ". Diamonds: travellers" * bool(trips), size=10)
    _picture(figure, model)


def curves(model: ViewedModel) -> None:
    """Draw the run so far over the ODE, with the cases on their own scale."""
    scenario, (times, counts) = model.choice.scenario, model.ode
    healthy = [state for state in scenario.states if state not in scenario.infected]
    groups = [group for group in (scenario.infected, healthy) if group]
    figure = Figure((6, 4.2), layout="constrained")
    run = tuple(map(np.array, zip(*model.totals, strict=True)))
    for ax, group in zip(np.ravel(figure.subplots(len(groups), sharex=True)), groups, strict=True):
        plot_so_far(scenario, group, (run[0], run[1]), (times, counts.sum(axis=1)), ax)
    ax.set_xlabel(style.time_label(scenario))
    figure.suptitle("All cities. Solid: the agents. Dashed: the ODE", size=10)
    _picture(figure, model)


@solara.component
def Status(model: ViewedModel) -> None:
    """Show R0, the time and the cases."""
    update_counter.get()
    scenario = model.choice.scenario
    now, totals = model.totals[-1]
    cases = int(totals[np.isin(scenario.states, scenario.infected)].sum())
    with solara.Row(gap="2.5em", style={"font-size": "1.25rem", "flex-wrap": "wrap"}):
        solara.Text(model.choice.r0, classes=["r0"], style={"font-weight": "bold"})
        solara.Text(f"{scenario.time_unit or 'time'} {number(now)}", classes=["clock"])
        solara.Text(f"{counted(cases, 'case')} among {int(totals.sum()):,}", classes=["cases"])


@solara.component
def Viewer(setup: Setup) -> None:
    """Show one run. Moving a slider starts it again with the new values."""
    session = solara.use_memo(lambda: Session(setup.first), [setup])
    model = solara.use_reactive(solara.use_memo(lambda: ViewedModel(session, setup.seed), [setup]))
    moved = solara.use_reactive(dict[str, int]())

    def restart() -> str:
        time.sleep(SECONDS_TO_SETTLE)
        if not task.is_current() or moved.value == session.choice.moved:
            return ""
        try:
            fresh = ViewedModel(Session(Choice(setup, moved.value)), model.value.seed)
        except ScenarioError as error:
            return f"These values cannot be used, so the run is as it was. {error}"
        if task.is_current():
            session.choice = fresh.choice
            model.value = fresh
        return ""

    task = solara.lab.use_task(restart, dependencies=[moved.value])
    title = setup.scenario.title or setup.scenario.source
    solara.Title(title)
    with solara.Column(style={"padding": "0.5em 1em"}):
        Status(model.value)
        for note in setup.notes:
            solara.Text(note)
        if task.value:
            solara.Error(children=[solara.Text(task.value)])
        solara.ProgressLinear(task.pending)
    seed = {"type": "InputText", "label": "Seed (then Reset)", "value": str(setup.seed)}
    SolaraViz(
        model,
        components=[cities, curves],
        model_params={"session": session, "rng": seed},
        name=title,
        play_interval=1,
    )
    with solara.Row(gap="0 2.5em", style={"flex-wrap": "wrap", "padding": "0 1em"}):
        for slider in setup.sliders:
            position = moved.value.get(slider.name, slider.start)
            with solara.Column(gap="0", style={"width": "14em"}, classes=["parameter"]):
                solara.Text(slider.label(position))
                solara.SliderInt(
                    "",
                    position,
                    max=NOTCHES,
                    thumb_label=False,
                    on_value=lambda new, name=slider.name: moved.set(moved.value | {name: new}),
                )


@solara.component
def Page() -> None:
    """Show the scenario that this process serves."""
    Viewer(served[0])
