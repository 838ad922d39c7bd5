"""`fadeout fit`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from abm.errors import ScenarioError, quoted
from experiments.commands import options, shared

if TYPE_CHECKING:
    from abm import Scenario

Cases = Annotated[
    Path,
    Argument(
        metavar="CASES",
        help="A table with `time` or `date`, `cases` or `cumulative`, and perhaps `city`.",
    ),
]
Bounds = Annotated[
    list[str],
    Option(
        "--fit",
        metavar="NAME=LOW:HIGH",
        help="A parameter, CITY.NAME or initial.STATE to fit. HIGH may be inf. Repeatable.",
    ),
]
Loss = Annotated[
    str, Option("--loss", metavar="NAME", help="squares, poisson or negative-binomial.")
]
Count = Annotated[
    str | None,
    Option(
        "--count",
        metavar="WHAT",
        help="What a case is: 'E -> I', or any entry into a state such as I. By default, a new "
        "infection of a person.",
    ),
]
Cumulative = Annotated[bool, Option("--cumulative", help="The counts are running totals.")]
Start = Annotated[
    str | None,
    Option("--start-date", metavar="DATE", help="The date of time 0; by default the first."),
]
DayFirst = Annotated[
    bool | None,
    Option("--day-first/--month-first", help="How to read 01/02/2024, if no date shows it."),
]
Starts = Annotated[int, Option("--starts", metavar="N", min=1, help="The number of searches.")]
Sheet = Annotated[str | None, Option("--sheet", metavar="NAME", help="The sheet of a workbook.")]
Encoding = Annotated[
    str | None, Option("--encoding", metavar="NAME", help="The table's code page, if not Unicode.")
]
Decimal = Annotated[
    str | None, Option("--decimal", metavar="MARK", help="The decimal mark, if no number shows it.")
]


def _parse_bounds(written: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Read each `NAME=LOW:HIGH` of `--fit`."""
    bounds, form = {}, "NAME=LOW:HIGH with two numbers, such as beta=0.1:2"
    for name, ends in shared.by_name("--fit", written, form).items():
        try:
            low, high = map(float, ends.split(":"))
        except ValueError:
            raise ScenarioError(f"--fit {quoted(f'{name}={ends}')}: write {form}.") from None
        bounds[name] = low, high
    return bounds


def _at_fixed_dfe(scenario: "Scenario", fitted: Sequence[str]) -> "Scenario":
    """Start at the DFE, unless the fit would move it and leave the start behind."""
    from odecheck.parametric.variation import Variation
    from odecheck.reproduction.disease_free import from_dfe

    for key in fitted:
        if Variation(scenario, [key]).moves_dfe:
            raise ScenarioError(
                f"--from-dfe fixes the start before fitting, but {quoted(key)} would change it. "
                "Leave out one of them; `initial` can hold the start as formulas of the parameters."
            )
    return from_dfe(scenario)


def command(
    source: options.Source,
    cases: Cases,
    written: Bounds,
    loss: Loss = "squares",
    count: Count = None,
    cumulative: Cumulative = False,
    starts: Starts = 8,
    seed: options.Seed = None,
    start: Start = None,
    day_first: DayFirst = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    settings: options.Settings = None,
    scale: options.Scale = None,
    from_dfe: options.FromDfe = False,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Fit parameters of the ODE to a table of cases.

    With --out, the fitted scenario is saved as scenario.toml.
    """
    import odecheck
    from abm.tables import read_table
    from experiments.findings.fit import fit_report
    from odecheck.fitting.cases import COLUMNS

    output, bounds = shared.Output(out, as_json), _parse_bounds(written)
    scenario = shared.load_scenario(source, settings, scale)
    if from_dfe:
        scenario = _at_fixed_dfe(scenario, list(bounds))
    with shared.progress("Reading the cases"):
        table = read_table(cases, COLUMNS, sheet=sheet, encoding=encoding, decimal=decimal)
    with shared.progress("Fitting") as advance:
        fit = odecheck.fit(
            scenario,
            table,
            bounds,
            loss=loss,
            count=count,
            cumulative=cumulative,
            start=start,
            day_first=day_first,
            starts=starts,
            seed=seed,
            progress=advance,
        )
    output.emit(fit_report(fit))
