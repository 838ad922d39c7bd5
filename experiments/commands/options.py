"""The arguments and options that commands share, as annotations for their parameters."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Source = Annotated[
    str, Argument(metavar="SCENARIO", help="A scenario file, or a name from `fadeout list`.")
]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Change a parameter everywhere, or in one city with CITY.NAME=VALUE. Repeatable.",
    ),
]
Scale = Annotated[
    float | None,
    Option("--scale", metavar="K", help="K times the people, with the same ODE per head."),
]
FromDfe = Annotated[
    bool,
    Option("--from-dfe", help="Start at the disease-free equilibrium, with the initial cases."),
]
Until = Annotated[
    float | None,
    Option("--until", metavar="TIME", help="The end time, in place of the scenario's duration."),
]
Replicates = Annotated[int, Option("--replicates", metavar="N", min=1, help="The number of runs.")]
Seed = Annotated[
    int | None,
    Option("--seed", metavar="N", min=0, help="The seed. Without it, one is drawn and reported."),
]
Workers = Annotated[
    int | None,
    Option("--workers", metavar="N", min=1, help="Threads; all cores by default. Same results."),
]
Method = Annotated[
    str,
    Option("--method", metavar="NAME", help="exact, or a faster approximation: averaged or leap."),
]
Major = Annotated[
    int | None,
    Option("--major", metavar="N", min=1, help="The new infections that make an outbreak major."),
]
Boundaries = Annotated[
    Path | None,
    Option("--boundaries", metavar="FILE", help="The cities' areas as GeoJSON, to fill on maps."),
]
BoundaryKey = Annotated[
    str | None,
    Option("--boundary-key", metavar="NAME", help="The property that names the cities in it."),
]
Scheduler = Annotated[
    str | None,
    Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler, or on `local`."),
]
Out = Annotated[
    Path | None,
    Option("--out", metavar="DIR", help="Write report.html, tables and figures in this folder."),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
