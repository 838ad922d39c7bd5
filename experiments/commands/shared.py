"""What every command does: load a scenario, show progress, and hand over a report."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from abm.errors import ScenarioError, positive, quoted
from experiments.commands.process import say, show, typed_command
from experiments.report import Report
from experiments.report.folder import check_folder, write_folder
from experiments.waiting import progress

if TYPE_CHECKING:
    from abm import Scenario
    from experiments.plots.boundaries import Boundaries


def by_name(option: str, texts: Sequence[str] | None, form: str) -> dict[str, str]:
    """Split each `NAME=...` given to a repeatable option. `form` says how to write one."""
    found: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or not value:
            raise ScenarioError(f"{option} {quoted(text)}: write {form}.")
        if name in found:
            raise ScenarioError(f"{option} gives {quoted(name)} twice. Keep one.")
        found[name] = value
    return found


def parse_settings(settings: Sequence[str] | None, option: str = "--set") -> dict[str, float | str]:
    """Read each `NAME=VALUE` of `option`. A value is a number or an expression."""
    values: dict[str, float | str] = {}
    for name, value in by_name(option, settings, "NAME=VALUE or CITY.NAME=VALUE").items():
        try:
            number = float(value)
            values[name] = int(number) if number.is_integer() and abs(number) < 2**53 else number
        except ValueError:
            values[name] = value
    return values


def load_scenario(
    source: str,
    settings: Sequence[str] | None = None,
    scale: float | None = None,
    from_dfe: bool = False,
) -> "Scenario":
    """Load a scenario and apply `--set`, `--scale` and `--from-dfe`, in that order."""
    import abm

    values = parse_settings(settings)
    with progress("Loading the scenario"):
        scenario = abm.load(source)
        if values:
            scenario = scenario.with_values(values)
        if scale is not None:
            scenario = scenario.scaled(scale)
    if from_dfe:
        from odecheck.reproduction import disease_free

        with progress("Finding the DFE"):
            scenario = disease_free.from_dfe(scenario)
    return scenario


def load_boundaries(
    scenario: "Scenario", path: Path | None, key: str | None, out: Path | None
) -> "Boundaries | None":
    """Read `--boundaries`, before the work, so that a bad file costs none of it."""
    if path is None:
        if key is not None:
            raise ScenarioError("--boundary-key is for a file. Give it with --boundaries FILE.")
        return None
    if out is None:
        raise ScenarioError("--boundaries is for maps. Give them a folder with --out DIR.")
    from experiments.plots.boundaries import read_boundaries

    with progress("Reading the boundaries"):
        return read_boundaries(path, scenario.cities, key)


def end_time(scenario: "Scenario", until: float | None) -> float:
    """Return `--until`, checked, or else the scenario's duration."""
    return float(scenario.duration) if until is None else positive("--until", until)


def suggest_method(scenario: "Scenario", method: str) -> None:
    """Say so if exact runs would spend most of their time on trips that could be averaged."""
    if method == "exact" and scenario.routes.round_trip.any():
        from abm.engine.advice import worth_averaging

        with progress("Laying out the model"):
            if worth_averaging(scenario):
                say(
                    "Most of the work is the travel of the uninfected. --method averaged leaves "
                    "that out, and is approximate."
                )


class Output:
    """Where a command's report goes. Make it before the work, so a bad `--out` costs nothing.

    With `own_folder`, the command keeps and guards files of its own in `out`, as a sweep does:
    it decides what the folder may hold, and a report on the same files replaces the last.
    """

    def __init__(self, out: Path | None, as_json: bool, own_folder: bool = False) -> None:
        self.out, self.as_json, self.own_folder = out, as_json, own_folder
        if out is not None:
            check_folder(out, own_folder)

    def emit(self, report: Report) -> None:
        """Write the folder, print the report, and exit with its status unless that is 0."""
        if not report.command:
            report = replace(report, command=_repeatable(typed_command.get(), report.seed))
        notes = list(report.notes)
        try:
            if self.out is not None:
                with progress("Writing the report"):
                    earlier = write_folder(report, self.out, self.own_folder, notes.extend)
                if earlier:
                    say(f"Moved what was there before to {earlier}")
                say(f"Wrote {self.out / 'report.html'}")
        finally:  # a full disk must not lose the result too
            report = replace(report, notes=notes)
            show(report.to_json() if self.as_json else str(report))
        if report.status:
            raise typer.Exit(report.status)


def _repeatable(words: Sequence[str], seed: int | None) -> str:
    """Return the command as it was typed, with the seed if that was drawn."""
    if words and seed is not None and not any(w.partition("=")[0] == "--seed" for w in words):
        words = [*words, "--seed", str(seed)]
    return shlex.join(words)
