"""`fadeout check`: whether the agents agree with the theory."""

from typing import Annotated

from typer import Option

from experiments.commands import options, shared

Budget = Annotated[
    float | None,
    Option("--budget", metavar="EVENTS", help="About the most events to simulate; 4e8 by default."),
]
AgentSettings = Annotated[
    list[str] | None,
    Option(
        "--set-agents",
        metavar="NAME=VALUE",
        help="Like --set, but hidden from the theory: see whether the check notices.",
    ),
]


def command(
    source: options.Source,
    settings: options.Settings = None,
    scale: options.Scale = None,
    from_dfe: options.FromDfe = False,
    until: options.Until = None,
    budget: Budget = None,
    agent_settings: AgentSettings = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Check the agents against the DFE, R0 and the ODE.

    Exits with 0 for a pass, 1 for a failure and 3 if it is inconclusive.
    """
    from experiments.findings.check import verdict_report
    from odecheck.verdict.validate import BUDGET, validate

    output = shared.Output(out, as_json)
    scenario = shared.load_scenario(source, settings, scale, from_dfe)
    if until is not None:
        scenario = scenario.with_duration(shared.end_time(scenario, until))
    hidden = shared.parse_settings(agent_settings, "--set-agents")
    with shared.progress("Checking") as advance:
        verdict = validate(
            scenario,
            seed,
            agents=scenario.with_values(hidden) if hidden else None,
            budget=BUDGET if budget is None else budget,
            workers=workers,
            progress=advance,
        )
    output.emit(verdict_report(verdict, hidden))
