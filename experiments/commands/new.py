"""`fadeout new`."""

import json
import os
import shlex
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from abm.errors import ScenarioError
from experiments.commands.process import show

if TYPE_CHECKING:
    from abm import Scenario

GUIDE = """\
# A Fadeout scenario. Edit it, then try `fadeout run`, `analyze` or `extinction` on this file.
#
# A transition is an arrow and its rate, per person in the state that it leaves:
#   "S -> I : beta * I / N"   a change of state. I and N count the people present in the city
#   "I -> : mu"               a death
#   "* -> new S : mu"         a death in any state, and a newborn S at that person's home
#   "-> S : births"           a birth or an arrival, per city
#   "any E -> : mu"           a death at any stage of E, if E has `stages`
# A rate may use + - * / ^, exp, log, sqrt, sin, cos, min, max, the time t, and home.NAME for a
# parameter's value where the person lives. A parameter may hold counts: foi = "beta * I / N".
# In [disease], `dead`, `vectors` and `reservoirs` list the states that are not living people, and
# so not in N. `fadeout new dengue` and `fadeout new cholera` show them.

"""

# What to say above the first line that opens each section.
COMMENTS = {
    "[disease]": "Everyone starts in the first state. A person in an infected state is a case.",
    "[parameters]": "Numbers, or expressions in quotes. Try another value with --set NAME=VALUE.",
    "[cities": "A city has a population, initial counts, and its own value of any parameter.",
    "[[routes]]": "`rate` is per person at home. With `return` it is a round trip, else a move.",
    "[tables": "Paths are relative to this file.",
    "[mixing": "The weights that mix() puts on each city.",
    "[ages]": "The age groups, and each one's share of the people.",
    "[[interventions]]": "`at` a time or `when` counts say so: `set`, `multiply` or `move`.",
}

EXTRAS = """\
[cities.Village]
{keys}
[[routes]]
from = {city}
to = "Village"
rate = 0.01
return = 0.5

[[interventions]]
at = {start:g}
until = {end:g}
multiply = {{ mobility = 0.1 }}
"""


def command(
    source: Annotated[
        str, typer.Argument(metavar="[SCENARIO]", help="A name from `fadeout list`, or a file.")
    ] = "two-cities",
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help="Where to write it; NAME.toml here by default."),
    ] = None,
) -> None:
    """Write a commented copy of a scenario to edit.

    Its tables are copied with it. No file is ever overwritten.
    """
    import abm
    from abm.scenario.files import find, referenced_files

    if file is None and source.endswith(".toml") and not os.path.lexists(source):
        source, file = "two-cities", Path(source)
    origin, scenario = find(source), abm.load(source)
    target = file or Path(origin.name)
    if target.is_dir():
        target /= origin.name
    tables = _copies(referenced_files(source), target.parent)
    text = _text_of(origin)
    if tables is None or text is None:
        text, tables = scenario.to_toml(), {}
    _create(target, _commented(text, scenario), tables)
    names = ", ".join(map(str, [target, *tables]))
    for slip in scenario.slips:
        show(f"Warning: {slip}")
    show(f"Wrote {names}. Edit it, then: fadeout run {shlex.quote(str(target))}")


def _text_of(path: Path) -> str | None:
    """Return a file's text, or None if it is TOML only once the loader has tidied it."""
    from abm.tables.text import decode

    text = decode(path.read_bytes())[0].replace("\r\n", "\n")
    try:
        tomllib.loads(text)
    except ValueError:
        return None
    return text


def _commented(text: str, scenario: "Scenario") -> str:
    """Return a scenario's text with a guide to the format around it, if it has none yet."""
    if text.startswith(GUIDE.partition("\n")[0]):
        return text
    lines, waiting, quoted = [], dict(COMMENTS), False
    for line in text.splitlines():
        opened = next((key for key in waiting if line.startswith(key)), None)
        if opened and not quoted:
            lines.append(f"# {waiting.pop(opened)}")
        quoted ^= bool((line.count('"""') + line.count("'''")) % 2)
        lines.append(line)
    return GUIDE + "\n".join(lines) + "\n" + _extras(text, scenario)


def _extras(text: str, scenario: "Scenario") -> str:
    """Return a city, a route and an intervention as comments, if the scenario can take them."""
    import tomli_w

    from abm import Scenario

    name, first = next(iter(scenario.to_dict()["cities"].items()))
    keys = {key: first[key] for key in first if key not in ("initial", "lat", "lon")}
    extras = EXTRAS.format(
        keys=tomli_w.dumps(keys | {"population": 500}),
        city=json.dumps(name),
        start=scenario.duration / 10,
        end=scenario.duration / 2,
    )
    try:
        Scenario(tomllib.loads(f"{text}\n{extras}"))
    except ValueError:  # it has tables, or parameters that list its cities
        return ""
    lines = [
        "More that a scenario can hold. Remove the # signs to use it.",
        "",
        *extras.splitlines(),
    ]
    return "".join(f"\n# {line}".rstrip() for line in lines) + "\n"


def _copies(tables: Mapping[str, Path], folder: Path) -> dict[Path, Path] | None:
    """Return where each table goes and where it comes from; None if one would leave `folder`."""
    copies = {}
    for written, origin in tables.items():
        copy = folder / written
        if copy.is_file() and copy.read_bytes() == origin.read_bytes():
            continue
        if ".." in Path(written).parts:
            return None
        copies[copy] = origin
    return copies


def _create(target: Path, text: str, tables: Mapping[Path, Path]) -> None:
    """Write every file or none."""
    for path in (target, *tables):
        if os.path.lexists(path):
            raise ScenarioError(
                f"{path} already exists, and was left as it is. "
                "Give another name or folder: fadeout new SCENARIO FILE"
            )
    made = []
    try:
        for path in (target, *tables):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as copy:
                made.append(path)
                copy.write(tables[path].read_bytes() if path in tables else text.encode())
    except BaseException:
        for path in made:
            path.unlink()
        raise
