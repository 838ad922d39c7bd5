"""`fadeout sweep`."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from typer import Option

from abm.errors import ScenarioError
from experiments.commands import options, shared
from experiments.commands.process import say

if TYPE_CHECKING:
    from abm import Scenario

Vary = Annotated[
    list[str],
    Option(
        "--vary",
        metavar="NAME=VALUES",
        help="NAME, CITY.NAME or scale, and LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or a list such as "
        "0,0.01,0.1. With lhs or sobol, LOW:HIGH or LOW:HIGH:log. Repeatable.",
    ),
]
Design = Annotated[
    str, Option("--design", metavar="KIND", help="grid (every combination), lhs or sobol.")
]
Samples = Annotated[
    int | None, Option("--samples", metavar="N", help="The number of points for lhs or sobol.")
]
ChunkSize = Annotated[
    int | None,
    Option("--chunk-size", metavar="N", min=1, help="Runs stored at a time. Same results."),
]


def command(
    source: options.Source,
    vary: Vary,
    design: Design = "grid",
    samples: Samples = None,
    replicates: options.Replicates = 64,
    seed: options.Seed = None,
    settings: options.Settings = None,
    scale: options.Scale = None,
    from_dfe: options.FromDfe = False,
    until: options.Until = None,
    method: options.Method = "exact",
    major: options.Major = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    chunk_size: ChunkSize = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Vary parameters, and compare the theory with the agents at each point.

    With --out the work is kept as it is done, and the same command finishes what is missing.
    Exits with 1 if some points failed.
    """
    from experiments.findings.sweep import sweep_report
    from experiments.sweeps.store import MANIFEST, SUMMARY
    from experiments.sweeps.sweep import FailedPointsWarning, sweep

    output = shared.Output(out, as_json, own_folder=True)
    ranges = shared.by_name("--vary", vary, "NAME=VALUES, such as g=0:0.1:12")
    scenario = shared.load_scenario(source, settings, scale)
    _refuse_overridden(scenario, list(ranges), list(shared.parse_settings(settings)))
    shared.suggest_method(scenario, method)
    try:
        with shared.progress("Sweeping") as advance, warnings.catch_warnings():
            warnings.simplefilter("ignore", FailedPointsWarning)  # the report lists them
            summary = sweep(
                scenario,
                ranges,
                replicates,
                seed,
                out=out,
                design=design,
                samples=samples,
                until=shared.end_time(scenario, until),
                from_dfe=from_dfe,
                method=method,
                major=major,
                workers=workers,
                scheduler=scheduler,
                chunk_size=chunk_size,
                progress=advance,
            )
    except KeyboardInterrupt:
        if out is not None:
            say("What was finished is kept. The same command does the rest.")
        raise
    output.emit(replace(sweep_report(scenario, summary), beside=(SUMMARY, MANIFEST)))


def _refuse_overridden(scenario: "Scenario", varied: list[str], settings: list[str]) -> None:
    for setting in settings:
        for key in {setting, scenario.locate(setting)[0]} & set(varied):
            raise ScenarioError(
                f"--vary {key} would replace --set {setting}. "
                "Remove one, or give the fixed value as a --vary with one value."
            )
