"""The viewer's page."""

import io
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import solara
import solara.lab
from matplotlib.figure import Figure
from mesa.visualization import Slider, SolaraViz
from mesa.visualization.utils import update_counter

from abm import ScenarioError
from experiments.plots import style
from experiments.plots.live import panels, plot_so_far
from experiments.plots.network import plot_network
from experiments.text import counted, moment
from experiments.viewer.model import Session, ViewedModel
from experiments.viewer.setup import NOTCHES, Choice, Setup

SECONDS_TO_SETTLE = 0.15  # a slider that is still being dragged starts no work

served: list[Setup] = []  # Solara finds a page by its module's name, so it takes no arguments


@solara.component
def Picture(model: ViewedModel, draw: Callable[[ViewedModel, Figure], None]) -> None:
    """Show a figure, drawn again only when the run has moved on."""
    update_counter.get()
    model.session.drawn.clear()
    solara.use_effect(model.session.drawn.set)  # effects run once the whole page is drawn

    def png() -> bytes:
        # The margins are fixed: working them out would double the time of a frame.
        figure, image = Figure((6, 4.2)), io.BytesIO()
        draw(model, figure)
        figure.savefig(image, format="png", dpi=110)
        return image.getvalue()

    solara.Image(solara.use_memo(png, [model, model.time]), width="100%", classes=["picture"])


def cities(model: ViewedModel, figure: Figure) -> None:
    """Draw the city graph."""
    choice = model.choice
    figure.subplots_adjust(left=0, right=0.95, bottom=0.02, top=0.93)
    plot_network(
        choice.scenario,
        model.stratum_counts,
        figure.subplots(),
        positions=choice.setup.positions,
        top=choice.highest_prevalence,
    )
    trips = choice.scenario.routes.round_trip.any()
    figure.suptitle("Circles: people present" + ". Diamonds: travellers" * bool(trips), size=10)


def curves(model: ViewedModel, figure: Figure) -> None:
    """Draw the run so far over the ODE, with the cases and each species on their own scale."""
    scenario, (times, counts) = model.choice.scenario, model.ode
    groups = panels(scenario)
    figure.subplots_adjust(left=0.16, right=0.86, bottom=0.12, top=0.91)
    run = tuple(map(np.array, zip(*model.totals, strict=True)))
    for ax, group in zip(np.ravel(figure.subplots(len(groups), sharex=True)), groups, strict=True):
        plot_so_far(scenario, group, (run[0], run[1]), (times, counts.sum(axis=1)), ax)
    ax.set_xlabel(style.time_label(scenario))
    figure.suptitle("All cities. Solid: the run. Dashed: the ODE", size=10)


@solara.component
def Status(model: ViewedModel) -> None:
    """Show R0, the time and the cases."""
    update_counter.get()
    scenario = model.choice.scenario
    now, totals = model.totals[-1]
    cases = int(totals[np.isin(scenario.states, scenario.disease.cases)].sum())
    living = int(totals[np.isin(scenario.states, scenario.disease.living)].sum())
    clock = moment(now, scenario.time_unit)
    with solara.Row(gap="2.5em", style={"font-size": "1.25rem", "flex-wrap": "wrap"}):
        solara.Text(model.choice.r0, classes=["r0"], style={"font-weight": "bold"})
        solara.Text(clock + " (the end)" * model.ended, classes=["clock"])
        solara.Text(f"{counted(cases, 'case')} among {living:,}", classes=["cases"])
        solara.Text(f"seed {model.seed}, run {model.replicate}", style={"opacity": "0.6"})


@solara.component
def Viewer(setup: Setup) -> None:
    """Show one run. Moving a slider starts it again with the new values."""
    session = solara.use_memo(lambda: Session(setup.first), [setup])
    first = solara.use_memo(lambda: ViewedModel(session), [setup])
    model: solara.Reactive[ViewedModel] = solara.use_reactive(first)
    moved = solara.use_reactive(dict[str, int]())

    def move(name: str, position: int) -> None:
        moved.set(moved.value | {name: position})

    def restart() -> str:
        time.sleep(SECONDS_TO_SETTLE)
        if not task.is_current() or moved.value == session.choice.moved:
            return ""
        try:
            fresh = ViewedModel(session, model.value.replicate, Choice(setup, moved.value))
        except ScenarioError as error:
            return f"These values cannot be used, so the run is as it was. {error}"
        if task.is_current():
            session.choice = fresh.choice
            model.value = fresh
        return ""

    task = solara.lab.use_task(restart, dependencies=[moved.value])
    title = setup.scenario.title or setup.scenario.source
    solara.Title(title)
    solara.Style(".v-tabs { display: none } .picture { max-height: 100%; object-fit: contain }")
    with solara.Column(style={"padding": "0.5em 1em"}):
        Status(model.value)
        for note in setup.notes:
            solara.Text(note)
        if task.value:
            solara.Error(children=[solara.Text(task.value)])
        solara.ProgressLinear(task.pending)
    run = Slider("Run (on Reset)", model.value.replicate, 0, 99)
    SolaraViz(
        model,
        components=[partial(Picture, draw=cities), partial(Picture, draw=curves)],
        model_params={"session": session, "replicate": run},
        name=title,
        play_interval=50,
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
                    on_value=partial(move, slider.name),
                )


@solara.component
def Page() -> None:
    """Show the scenario that this process serves."""
    Viewer(served[0])
