"""Find and read scenario files."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from abm import limits
from abm.errors import ScenarioError, at, quoted, unknown
from abm.scenario.scenario import Scenario, assemble
from abm.scenario.tabulated.columns import Folder
from abm.scenario.tabulated.expand import files_in
from abm.tables.text import decode, read_bytes

SHIPPED = Path(__file__).with_name("shipped")

_CAUSES = (
    ("[“”‘’]", "Use straight quotes, not curly ones."),
    ("[−–]", "Use a plain hyphen as the minus sign."),
    (r'"[^"]*\\', "Write a path with / in place of \\."),
    (r"^[^\"'{\[]*= *-?\d+,\d", "Use a decimal point, and _ between thousands."),
    (r"= *-?\.\d", "Write 0 before the decimal point."),
    (r"^\s*(\[[^\"'\]]*[^\x00-\x7f]|\[[^\"'\]]*\w \w|[^\"'=]*[^\x00-\x7f].*=)", "Quote the name."),
    (
        r"^[^\"'{\[#]*=[^\"'{\[#]*([a-zA-Z]{2}|[*/]| [a-zA-Z]\s*$)",
        "Put text or an expression in quotes.",
    ),
)


def shipped() -> dict[str, Path]:
    """Return the scenarios that come with Fadeout, by name."""
    return {path.stem: path for path in sorted(SHIPPED.glob("*.toml"))}


def find(name: str | os.PathLike[str]) -> Path:
    """Return the file for a path or, if there is no such file, for a shipped name."""
    path = Path(name)
    if os.path.isfile(path):
        return path
    if str(name) in shipped():
        return shipped()[str(name)]
    if os.path.isdir(path):
        raise ScenarioError(f"{path}: this is a folder. Name the scenario file in it.")
    if path.suffix or len(path.parts) > 1:
        raise ScenarioError(f"{path}: there is no such file. Check the path.")
    raise unknown("scenario", str(name), shipped())


def load(name: str | os.PathLike[str]) -> Scenario:
    """Read a scenario from a path or a shipped name.

    Args:
        name: A TOML file, or a name from `fadeout list`. A file of that name wins.

    Returns:
        The checked scenario, with its tables read in. Any fault raises `ScenarioError`.

    Example:
        >>> load("sir").states
        ('S', 'I', 'R')
    """
    path = find(name)
    with at(str(name)):
        data, notes = read_keys(path)
    return assemble(data, str(name), path.parent, [f"{path.name}: {note}" for note in notes])


def referenced_files(name: str | os.PathLike[str]) -> dict[str, Path]:
    """Return the tables that a copy of a scenario needs: each path as written, and its file."""
    path = find(name)
    with at(str(name)):
        return {file: Folder(path.parent).locate(file) for file in files_in(read_keys(path)[0])}


def read_keys(path: Path) -> tuple[dict[str, Any], list[str]]:
    """Return a file's keys as they are written, and notes on how it was read."""
    raw = read_bytes(path, limits.SCENARIO_BYTES, "Move cities and routes into [tables].")
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".graphml"):
        raise ScenarioError("this is a table. Refer to it from a scenario file, under [tables].")
    text, notes = decode(raw)
    # Text pasted from a page is often spaced with no-break spaces, and keeps its code fence.
    text = re.sub(r"(?m)^```\w*$", "", text.replace("\xa0", " "))
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ScenarioError(f"this is not valid TOML: {_explained(error, text)}") from None
    if not data:
        raise ScenarioError("the file is empty. Start from a copy made by `fadeout new`.")
    return data, notes


def _explained(error: Exception, text: str) -> str:
    """Return a TOML error with its line and, for a common slip, the fix."""
    if isinstance(error, RecursionError):
        return "its brackets are nested too deeply. Remove some."
    if not (place := re.search(r"at line (\d+)", str(error))):
        return f"{error}. Check for a bracket or a quote that is not closed."
    line = text.split("\n")[int(place[1]) - 1].strip()
    fix = next((fix for slip, fix in _CAUSES if re.search(slip, line[:200])), "Correct it.")
    return f"{error}, in {quoted(line)}. {fix}"
