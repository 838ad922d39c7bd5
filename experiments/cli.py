"""The `fadeout` command."""

import importlib
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from abm.errors import AveragingWarning
from abm.version import __version__
from experiments.commands.process import execute, leave, new_app
from odecheck.scope import TheoryWarning

# A command's name, and the module in experiments.commands whose `command` function it runs.
COMMANDS = {
    "list": "listing",
    "new": "new",
    "run": "run",
    "compare": "compare",
    "analyze": "analyze",
    "check": "check",
    "extinction": "extinction",
    "sweep": "sweep",
    "fit": "fit",
    "reproduce": "reproduce",
    "view": "view",
    "bench": "bench",
}


def _print_version(asked: bool) -> None:
    if asked:
        print(f"fadeout {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True),
    ] = False,
) -> None:
    """Exact stochastic epidemics on a network of cities, with their ODE and extinction theory.

    Start with `fadeout list`, then `fadeout run two-cities --out results`.
    """


def invoke(arguments: Sequence[str] | None = None) -> int:
    """Run one command in this process and return its exit code."""
    app = new_app()
    app.callback()(_root)
    for name, module in COMMANDS.items():
        app.command(name)(importlib.import_module(f"experiments.commands.{module}").command)
    with warnings.catch_warnings():
        for category in (TheoryWarning, AveragingWarning):  # reports have these as notes
            warnings.simplefilter("ignore", category)
        return execute(app, "fadeout", arguments)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and end the process with its exit code."""
    leave(lambda: invoke(arguments))
