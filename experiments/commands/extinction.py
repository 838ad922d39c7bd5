"""`fadeout extinction`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from abm.errors import ScenarioError, at, positive, unknown
from experiments.commands import options, shared

if TYPE_CHECKING:
    from abm import Scenario

Only = Annotated[
    list[str] | None,
    Option(
        "--only",
        metavar="PART",
        help="early, times, trough, local, exact, persistence or rare. Repeatable.",
    ),
]
Replicates = Annotated[
    int | None,
    Option("--replicates", metavar="N", min=1, help="The runs; by default, a few seconds' worth."),
]
Precision = Annotated[
    float | None,
    Option(
        "--precision",
        metavar="WIDTH",
        help="Add runs until each share of extinctions is known to plus or minus this. "
        "With --only persistence or rare, it is a share of the value.",
    ),
]
Budget = Annotated[
    float | None,
    Option(
        "--budget",
        metavar="EVENTS",
        help="About the events that each part may simulate; 2e8 by default. In a large model an "
        "event counts as 8 or more.",
    ),
]
Start = Annotated[
    float,
    Option("--start", metavar="TIME", help="When the initial cases arrive, for early extinction."),
]
OwnStart = Annotated[
    bool,
    Option(
        "--own-start",
        help="For early extinction, follow the uninfected from the scenario's start, not the DFE.",
    ),
]
Method = Annotated[
    str,
    Option("--method", metavar="NAME", help="exact; averaged for all runs; or leap for the times."),
]


def command(
    source: options.Source,
    only: Only = None,
    replicates: Replicates = None,
    precision: Precision = None,
    budget: Budget = None,
    seed: options.Seed = None,
    settings: options.Settings = None,
    scale: options.Scale = None,
    from_dfe: options.FromDfe = False,
    until: options.Until = None,
    method: Method = "exact",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    as_json: options.Json = False,
    start: Start = 0.0,
    own_start: OwnStart = False,
) -> None:
    """Find whether the infection dies out, and when, by theory and by simulation.

    Every method that applies is used, and the notes say why any was left out.
    """
    from abm.engine.seeds import choose_seed
    from experiments.cluster import simulator
    from experiments.findings.extinction.report import extinction_report
    from experiments.findings.extinction.request import EVENTS, Request
    from experiments.pools.chunks import require_runs
    from odecheck.extinction.requirements import arrival

    output = shared.Output(out, as_json)
    if precision is not None:
        positive("--precision", precision)
    events = EVENTS if budget is None else positive("--budget", budget)
    scenario = shared.load_scenario(source, settings, scale, from_dfe)
    end = shared.end_time(scenario, until)
    _refuse_at_once(scenario, only := only or [])
    with at("--start"):
        arrival(start)
    if (start or own_start) and only and "early" not in only:
        raise ScenarioError(
            "--start and --own-start are for early extinction. Add --only early, or remove them."
        )
    needed = method == "averaged" or {"times", "trough"} & {*only}
    require_runs(replicates or 1, method, scenario if needed else None)
    if only != ["exact"]:
        shared.suggest_method(scenario, method)
    with simulator(scheduler, workers) as simulate:
        request = Request(
            scenario,
            choose_seed(seed),
            end,
            replicates,
            precision,
            workers,
            only=only,
            simulate=simulate,
            method=method,
            budget=events,
            start=start,
            own_start=own_start,
        )
        if "exact" in request.only:
            _ = request.master  # it is kept, and may be refused as too large
        report = extinction_report(request)
    output.emit(report)


def _refuse_at_once(scenario: "Scenario", only: list[str]) -> None:
    """Refuse a part that cannot apply before the parts ahead of it have been run."""
    from experiments.findings.extinction.report import PARTS
    from odecheck.extinction import requirements

    for name in only:
        if name not in PARTS:
            raise unknown("part", name, PARTS)
    if {"times", "trough", "persistence", "rare"} & set(only):
        requirements.require_cases(scenario)
    if "persistence" in only:
        requirements.require_constant_rates(scenario, "a quasi-stationary distribution")
        requirements.require_clonable(scenario, "the particle method")
    if "rare" in only:
        requirements.require_clonable(scenario, "splitting")
