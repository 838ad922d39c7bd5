"""`fadeout run`."""

import time
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from abm import limits
from abm.errors import ScenarioError, at
from abm.progress import Progress
from experiments.commands import options, shared
from experiments.commands.process import say

if TYPE_CHECKING:
    from abm import Scenario
    from abm.agents.history import History

MOST_KEPT_BYTES = 400_000_000  # of trajectories
MOST_POINTS = 10_000_000
BYTES_A_ROW = 64  # of the summary, which has a row for each time, city and state


def command(
    source: options.Source,
    replicates: options.Replicates = 20,
    seed: options.Seed = None,
    until: options.Until = None,
    settings: options.Settings = None,
    scale: options.Scale = None,
    from_dfe: options.FromDfe = False,
    method: options.Method = "exact",
    points: Annotated[
        int, Option(metavar="N", min=2, max=MOST_POINTS, help="The number of times to record.")
    ] = 101,
    first_replicate: Annotated[
        int, Option(metavar="K", min=0, max=2**62, help="The first run's number, to replay it.")
    ] = 0,
    trace: Annotated[
        bool, Option("--trace", help="Also write the first run's line list and transmission tree.")
    ] = False,
    major: options.Major = None,
    boundaries: options.Boundaries = None,
    boundary_key: options.BoundaryKey = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Simulate a scenario and summarise the runs."""
    if trace and out is None:
        raise ScenarioError("--trace writes tables. Give it a folder with --out DIR.")
    if trace and method != "exact":
        raise ScenarioError("--trace follows each person, so it needs --method exact.")
    output = shared.Output(out, as_json)
    scenario = shared.load_scenario(source, settings, scale, from_dfe)
    end = shared.end_time(scenario, until)
    areas = shared.load_boundaries(scenario, boundaries, boundary_key, out)

    import numpy as np

    from abm.engine.seeds import choose_seed
    from experiments.findings.run import run_report, with_history
    from experiments.pools.chunks import require_runs

    require_runs(replicates, method, scenario)
    seed, simulate = choose_seed(seed), _simulator(scenario, replicates, points, scheduler)
    if not trace:
        shared.suggest_method(scenario, method)
    history = _history(scenario, seed, first_replicate, end) if trace else None
    with shared.progress("Simulating") as advance:
        runs = simulate(
            scenario,
            replicates,
            seed,
            np.linspace(0, end, points),
            workers,
            method=method,
            first_replicate=first_replicate,
            progress=_with_advice(advance) if method == "exact" else advance,
        )
    with shared.progress("Summarising"):
        report = run_report(runs, bulk=out is not None, major=major, boundaries=areas)
    output.emit(with_history(report, history) if history else report)


def _history(scenario: "Scenario", seed: int, replicate: int, end: float) -> "History":
    """Trace one run. This comes before the rest, so that a refusal costs none of them."""
    import abm
    from abm.engine.people.scope import require_trackable

    with at("--trace"), shared.progress("Tracing one run"):
        require_trackable(scenario, "Leave out --trace, or use a smaller --scale.")
        return abm.trace(scenario, seed, replicate, end, travel=False)


def _simulator(scenario: "Scenario", replicates: int, points: int, scheduler: str | None) -> Any:
    """Choose the function that runs the replicates, by where they run and what they would fill."""
    import abm
    from abm.results.columns import Columns

    size = 8 * replicates * points * Columns(scenario).width
    cells = points * len(scenario.cities) * len(scenario.states)
    fix = "Ask for fewer --points."
    limits.require(BYTES_A_ROW * cells, limits.OUTPUT_BYTES, "bytes of summary", fix)
    if scheduler is None:
        return abm.simulate if size <= MOST_KEPT_BYTES else abm.summarise
    from experiments import cluster

    spread = cluster.simulate if size <= MOST_KEPT_BYTES else cluster.summarise
    return partial(spread, scheduler=scheduler)


def _with_advice(advance: Progress) -> Progress:
    """Return `advance`, which also says once what is quicker if the work will take very long."""
    began: float | None = None

    def watch(done: float, total: float) -> None:
        nonlocal began
        if began is None and done:
            began = time.monotonic()
        elif began is not None and time.monotonic() - began > 10 and done < total / 100:
            began = float("inf")
            say("This will take long. --method leap, --scale or fewer --replicates is quicker.")
        advance(done, total)

    return watch
