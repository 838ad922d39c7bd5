"""`fadeout bench`."""

from typing import Annotated

from typer import Argument, Option

from experiments.commands import options
from experiments.commands.shared import Output, load_scenario, progress

_PARTS = (
    "Any of sir, outbreaks, two-cities, ring (these four by default), seasons, cities, triggers, "
    "noise, agents, million, leap, leap-error, averaged, averaged-error, threads, growth and "
    "start-up; or all."
)


def command(
    parts: Annotated[list[str] | None, Argument(metavar="[PART]...", help=_PARTS)] = None,
    leapt: Annotated[
        str, Option("--leap", metavar="SCENARIO", help="The scenario that the part `leap` times.")
    ] = "france-22-regions",
    state: Annotated[
        str | None,
        Option("--averaged", metavar="SCENARIO", help="The one that the part `averaged` times."),
    ] = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Measure speed on this machine, beside the peers that are installed."""
    from experiments.benchmarks.report import benchmark

    output = Output(out, as_json)
    with progress("Measuring") as advance:
        report = benchmark(
            parts or [], load_scenario(leapt), advance, load_scenario(state) if state else None
        )
    output.emit(report)
