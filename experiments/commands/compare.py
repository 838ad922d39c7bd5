"""`fadeout compare`."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from abm import limits
from abm.errors import ScenarioError, at, quoted, unknown
from experiments.commands import options, shared

if TYPE_CHECKING:
    from abm import Scenario

MOST_ARMS = 50
MOST_KEPT_BYTES = 400_000_000  # of trajectories
POINTS = 101

Sources = Annotated[
    list[str],
    Argument(
        metavar="SCENARIO...",
        help="A scenario for each arm, the baseline first; or one, with --arm or --vary.",
    ),
]
Arms = Annotated[
    list[str] | None,
    Option(
        "--arm",
        metavar="LABEL:NAME=VALUE,...",
        help="An arm with these values; a label alone is the file as it is. Repeatable.",
    ),
]
Vary = Annotated[
    list[str] | None,
    Option(
        "--vary",
        metavar="NAME=VALUES",
        help="An arm for each value in a list such as 0,0.5,0.9, or LOW:HIGH:COUNT. Repeatable.",
    ),
]
Counts = Annotated[
    list[str] | None,
    Option(
        "--count", metavar="TRANSITION", help="Also compare its events, as 'I -> D'. Repeatable."
    ),
]


def command(
    sources: Sources,
    arm: Arms = None,
    vary: Vary = None,
    count: Counts = None,
    replicates: Annotated[
        int, Option("--replicates", metavar="N", min=2, help="The runs of each arm.")
    ] = 1000,
    seed: options.Seed = None,
    until: options.Until = None,
    settings: options.Settings = None,
    scale: options.Scale = None,
    from_dfe: options.FromDfe = False,
    method: options.Method = "exact",
    major: options.Major = None,
    no_ode: Annotated[
        bool, Option("--no-ode", help="Leave out the ODE, which is slow for large networks.")
    ] = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Find what a response averts, from runs paired with those of the first arm."""
    output = shared.Output(out, as_json)
    if sum(map(bool, (sources[1:], arm, vary))) != 1:
        raise ScenarioError(
            "give the arms in one way: as two files or more; or as one file with --vary "
            "coverage=0,0.8; or as one file with --arm nothing:coverage=0 --arm campaign."
        )
    if len(sources) > 1:
        named = zip(_names(sources), sources, strict=True)
        arms = {
            name: shared.load_scenario(source, settings, scale, from_dfe) for name, source in named
        }
    else:
        from experiments.sweeps.work import with_point

        values = _labelled(arm) if arm else _varied(vary)
        scenario = shared.load_scenario(sources[0], settings, scale)
        change = scenario.with_values if arm else partial(with_point, scenario)
        arms = _variants(change, values, from_dfe)
    first = next(iter(arms.values()))
    end = None if until is None else shared.end_time(first, until)

    from experiments.comparison.compare import compare, trajectory_bytes
    from experiments.findings.compare import comparison_report

    counted = [_transition(text, arms) for text in count or ()]
    fits = trajectory_bytes(arms, replicates, POINTS) <= MOST_KEPT_BYTES
    times = None
    if counted and not fits:  # events are kept with the trajectories; their last time will do
        times, end = [end or first.duration], None
    shared.suggest_method(first, method)
    with shared.progress("Simulating") as advance:
        comparison = compare(
            arms,
            replicates,
            seed,
            times,
            workers,
            until=end,
            method=method,
            major=major,
            trajectories=fits or bool(counted),
            ode=not no_ode,
            scheduler=scheduler,
            progress=advance,
        )
    for position, name in enumerate(arms, 1):
        with shared.progress(f"Solving the ODE ({position} of {len(arms)}; --no-ode skips it)"):
            comparison.ode(name)
    with shared.progress("Summarising"):
        report = comparison_report(comparison, counted, own_size=major is not None)
    output.emit(report)


def _names(sources: Sequence[str]) -> list[str]:
    """Name the arms by their files, with the folders if those alone tell them apart."""
    for names in ([Path(source).name.removesuffix(".toml") for source in sources], list(sources)):
        if len(set(names)) == len(names):
            return names
    twice = next(source for source in sources if sources.count(source) > 1)
    raise ScenarioError(f"{quoted(twice)} is given twice. Name each arm's file once.")


def _labelled(texts: Sequence[str]) -> dict[str, dict[str, float | str]]:
    """Read each `--arm`. Without a label, its values name it."""
    arms: dict[str, dict[str, float | str]] = {}
    for text in texts:
        label, colon, rest = text.partition(":")
        if not colon and "=" in text:
            rest = text
        if (label := label.strip()) in arms or not label:
            raise ScenarioError(f"--arm {quoted(text)}: give each arm a label of its own.")
        # A comma inside a name or an expression, as in max(a, b), is followed by no NAME=.
        settings = re.findall(r"[\s,]*([^=]+=[^=]*?)\s*(?:,(?=[^=()]*=)|,?\s*$)", rest)
        if len(settings) != max(rest.count("="), bool(rest.strip())):
            raise ScenarioError(f"--arm {quoted(text)}: write LABEL:NAME=VALUE,NAME=VALUE.")
        arms[label] = shared.parse_settings(settings, "--arm")
    if len(arms) < 2:
        raise ScenarioError("one --arm has nothing to compare with. Put the baseline's before it.")
    return arms


def _varied(texts: Sequence[str] | None) -> dict[str, dict[str, float]]:
    """Read each `--vary`, and give every combination of the values."""
    from experiments.sweeps.design import make_design

    design = make_design(shared.by_name("--vary", texts, "NAME=VALUE,VALUE"), "grid", None, 0)
    limits.require(len(design), MOST_ARMS, "arms", "Use fewer values, or `fadeout sweep`.")
    if len(design) < 2:
        raise ScenarioError("--vary gives one arm. List two values or more, the baseline's first.")
    points = list(map(design.values, range(len(design))))
    for digits in (6, 17):  # the second only if the first cannot tell the arms apart
        arms = {
            ", ".join(f"{name}={value:.{digits}g}" for name, value in point.items()): point
            for point in points
        }
        if len(arms) == len(points):
            break
    return arms


def _variants(
    change: Callable[[Any], "Scenario"], values: Mapping[str, Any], from_dfe: bool
) -> dict[str, "Scenario"]:
    import odecheck

    arms = {}
    for label, own in values.items():
        with at(f"arm {quoted(label)}"), shared.progress("Building the arms"):
            arms[label] = odecheck.from_dfe(change(own)) if from_dfe else change(own)
    return arms


def _transition(text: str, arms: dict[str, "Scenario"]) -> str:
    """Return the transition that `--count` names, however it is spaced."""
    known = {"".join(name.split()): name for arm in arms.values() for name in arm.transitions}
    if (key := "".join(text.split())) not in known:
        with at("--count"):
            raise unknown("transition", text, known.values())
    return known[key]
