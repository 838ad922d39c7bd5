"""`fadeout view`."""

import importlib.util
import threading
from typing import Annotated

import typer

from abm.errors import ScenarioError, positive
from experiments.commands import options, shared
from experiments.commands.process import say, show

STEPS = 200


def command(
    source: options.Source,
    settings: options.Settings = None,
    scale: options.Scale = None,
    from_dfe: options.FromDfe = False,
    seed: options.Seed = None,
    until: options.Until = None,
    step: Annotated[
        float | None, typer.Option(metavar="TIME", help="The time that one step covers.")
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(metavar="N", min=0, max=65535, help="The port; 8765 if it is free."),
    ] = None,
    browser: Annotated[bool, typer.Option(help="Open the page in a browser.")] = True,
) -> None:
    """Watch the agents live in a browser, with sliders for the parameters.

    The page is served to this machine only. A scenario of more than 200,000 people is scaled
    down unless --scale is given. Ctrl-C stops it.
    """
    if step is not None:
        positive("--step", step)
    if not all(map(importlib.util.find_spec, ("solara", "altair", "uvicorn"))):
        raise ScenarioError(
            "the viewer needs the viz extra. In Fadeout's folder, run: pip install '.[viz]'"
        )
    from abm.engine.seeds import choose_seed
    from experiments.viewer.server import listen, serve
    from experiments.viewer.setup import Setup, round_down

    scenario = shared.load_scenario(source, settings, scale)
    end = shared.end_time(scenario, until)
    dt = step or round_down(end / STEPS)
    setup = Setup(scenario, choose_seed(seed), end, dt, from_dfe, shrink=scale is None)
    for slip in scenario.slips:
        say(f"Warning: {slip}")
    for note in setup.notes:
        if note not in scenario.slips:
            say(f"Note: {note}")

    def ready(address: str) -> None:
        import webbrowser

        show(f"The viewer is at {address} (seed {setup.seed}). Ctrl-C stops it.")
        if browser:
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    with listen(port) as listener, shared.progress("Preparing the viewer"):
        serve(setup, listener, ready)
