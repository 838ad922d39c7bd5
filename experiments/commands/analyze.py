"""`fadeout analyze`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

from typer import Option

from abm.errors import ScenarioError, at, quoted
from experiments.commands import options, shared

if TYPE_CHECKING:
    import numpy as np

    from abm import Scenario

SMALL = 400  # the most strata for which the outbreak and the equilibria come unasked
MOST_DRAWS_TRIED = 4  # drawn parameters whose extremes are tried before the work

Threshold = Annotated[
    list[str] | None,
    Option("--threshold", metavar="NAME=LOW:HIGH", help="Find where R0 = 1. Repeatable."),
]
Bifurcation = Annotated[
    str | None,
    Option("--bifurcation", metavar="NAME=LOW:HIGH", help="Follow the equilibria along a range."),
]
Equilibria = Annotated[
    bool, Option("--equilibria", help=f"Find the endemic states, even with over {SMALL} strata.")
]
Outbreak = Annotated[
    bool, Option("--outbreak", help=f"Give the peak and final size, even with over {SMALL} strata.")
]
Sensitivity = Annotated[
    bool, Option("--sensitivity", help="Elasticities of R0, the DFE and the endemic state.")
]
Interventions = Annotated[
    bool, Option("--interventions", help="Add the periodic R0 with the interventions that repeat.")
]
Grid = Annotated[
    list[str] | None,
    Option(
        "--grid",
        metavar="NAME=VALUES",
        help="R0 at LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or a list of values. Repeatable.",
    ),
]
Draw = Annotated[
    list[str] | None,
    Option(
        "--draw",
        metavar="NAME=LAW",
        help="R0 over draws from uniform:LOW:HIGH or normal:MEAN:SD (drawn again if negative). "
        "*.NAME draws for each city apart. Repeatable.",
    ),
]
Samples = Annotated[int, Option("--samples", metavar="N", min=2, help="The number of draws.")]


def command(
    source: options.Source,
    threshold: Threshold = None,
    bifurcation: Bifurcation = None,
    equilibria: Equilibria = False,
    outbreak: Outbreak = False,
    sensitivity: Sensitivity = False,
    grid: Grid = None,
    draw: Draw = None,
    samples: Samples = 10_000,
    seed: options.Seed = None,
    settings: options.Settings = None,
    scale: options.Scale = None,
    from_dfe: options.FromDfe = False,
    until: options.Until = None,
    out: options.Out = None,
    as_json: options.Json = False,
    interventions: Interventions = False,
) -> None:
    """Work out R0, the equilibria, thresholds and sensitivities from the ODE."""
    from abm.engine.seeds import choose_seed
    from experiments.findings.analyze import Analysis
    from experiments.sweeps.design import make_design
    from odecheck.endemic.equilibrium import require_constant
    from odecheck.ode.meanfield import MeanField
    from odecheck.reproduction.timeline import repeats

    output = shared.Output(out, as_json)
    scenario = shared.load_scenario(source, settings, scale, from_dfe)
    end, seed = shared.end_time(scenario, until), choose_seed(seed)
    thresholds = _ranges(scenario, "--threshold", threshold)
    diagrams = _ranges(scenario, "--bifurcation", [bifurcation] if bifurcation is not None else [])
    spans = shared.by_name("--grid", grid, "NAME=VALUES, such as g=0:0.1:12")
    lattice = make_design(spans, "grid", None, seed).axes if spans else ()
    axes = {axis.name: axis.values for axis in lattice}
    laws = shared.by_name("--draw", draw, "NAME=LAW, such as g=uniform:0:0.1")
    draws = _draws(scenario, laws, samples, seed)
    if interventions and not any(map(repeats, scenario.interventions)):
        raise ScenarioError(
            f"{scenario.source}: no intervention repeats at set times, so there is no periodic R0 "
            "of them. Give one `every`, or remove --interventions."
        )
    if equilibria or diagrams:
        require_constant(MeanField(scenario))
    with shared.progress("Trying the ends of the ranges"):
        _try_extremes(scenario, [*thresholds.items(), *diagrams.items()], axes, draws)

    analysis, small = Analysis(scenario), scenario.strata.size <= SMALL
    with shared.progress("The DFE and R0"):
        analysis.basics()
    if interventions:
        with shared.progress("R0 with the interventions"):
            analysis.with_interventions()
    if equilibria:
        with shared.progress("Equilibria"):
            analysis.equilibria()
    elif small and scenario.infected and not scenario.timed:
        with shared.progress("Equilibria"), analysis.if_it_applies():
            analysis.equilibria()
    if outbreak or small or until is not None:
        with shared.progress("Solving the ODE"):
            analysis.outbreak(end)
    if not small and scenario.infected and not (equilibria and outbreak):
        analysis.notes.append(
            "For a scenario this large, endemic states (which can persist even with R0 below 1) "
            "are sought only with --equilibria, and the peak and final size only with --outbreak."
        )
    for name, between in thresholds.items():
        with shared.progress("Finding where R0 is 1"):
            analysis.threshold(name, between)
    for name, between in diagrams.items():
        with shared.progress("Following the equilibria"):
            analysis.bifurcation(name, between)
    if sensitivity:
        with shared.progress("Elasticities") as advance:
            analysis.sensitivity(advance)
    if axes:
        with shared.progress("R0 over the grid") as advance:
            analysis.grid(axes, advance)
    if draws:
        with shared.progress("R0 over the draws") as advance:
            analysis.draws(draws, seed, advance)
    output.emit(analysis.report())


def _try_extremes(
    scenario: "Scenario",
    ranges: list[tuple[str, tuple[float, float]]],
    axes: Mapping[str, Sequence[float]],
    draws: Mapping[str, "np.ndarray"],
) -> None:
    """Find R0 at the ends of what each option varies, so that a fault shows before the work."""
    import numpy as np

    from odecheck import r0_batch
    from odecheck.reproduction.disease_free import NoEquilibrium

    for name, ends in ranges:
        with suppress(NoEquilibrium):  # a range may reach beyond where there is a DFE
            r0_batch(scenario, {name: ends})
    if axes:
        r0_batch(scenario, {name: [min(values), max(values)] for name, values in axes.items()})
    if draws:
        columns = list(draws.values())[:MOST_DRAWS_TRIED]
        rows = np.unique([[column.argmin(), column.argmax()] for column in columns])
        r0_batch(scenario, {name: values[rows] for name, values in draws.items()})


def _ranges(
    scenario: "Scenario", option: str, texts: Sequence[str] | None
) -> dict[str, tuple[float, float]]:
    from odecheck.parametric.variation import checked_range

    ranges = {}
    for name, text in shared.by_name(option, texts, "NAME=LOW:HIGH, such as g=0:0.1").items():
        with at(f"{option} {name}"):
            scenario.locate(name)
            ranges[name] = checked_range(text.split(":"))
    return ranges


def _draws(
    scenario: "Scenario", laws: dict[str, str], samples: int, seed: int
) -> dict[str, "np.ndarray"]:
    """Draw each parameter from a stream of its own, so that adding one changes no other."""
    from abm import limits
    from abm.engine.seeds import derive

    each: dict[str, str] = {}
    for name, law in sorted(laws.items(), key=lambda item: not item[0].startswith("*.")):
        wide = name.startswith("*.") and "*" not in scenario.cities
        each |= dict.fromkeys(
            [city + name[1:] for city in scenario.cities] if wide else [name], law
        )
    limits.require(8 * samples * len(each), limits.OUTPUT_BYTES, "bytes of draws", "Use fewer.")
    draws = {}
    for name, law in each.items():
        with at(f"--draw {name}"):
            scenario.locate(name)
            draws[name] = _sample(law, samples, derive(seed, "draw", name))
    return draws


def _sample(law: str, samples: int, seed: int) -> "np.ndarray":
    import numpy as np

    generator, (kind, *words) = np.random.default_rng(seed), law.split(":")
    try:
        first, second = map(float, words)
    except ValueError:
        first = second = np.nan
    if kind == "uniform" and 0 <= second - first < np.inf:
        return generator.uniform(first, second, samples)
    if not (kind == "normal" and 0 <= first < np.inf and 0 <= second < np.inf):
        raise ScenarioError(
            f"{quoted(law)} cannot be used. Write uniform:LOW:HIGH, or normal:MEAN:SD with both "
            "numbers 0 or more."
        )
    values = generator.normal(first, second, samples)
    while (negative := values < 0).any():
        values[negative] = generator.normal(first, second, negative.sum())
    return values
