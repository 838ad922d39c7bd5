"""Find and read scenario files."""

import os
import tomllib
from pathlib import Path

from abm.errors import ScenarioError, unknown
from abm.scenario.scenario import Scenario

SHIPPED = Path(__file__).with_name("shipped")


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
    if path.suffix or len(path.parts) > 1:
        raise ScenarioError(f"{path}: there is no such file. Check the path.")
    raise unknown("scenario", str(name), shipped())


def load(name: str | os.PathLike[str]) -> Scenario:
    """Read a scenario from a path or a shipped name. Raises `ScenarioError` on any fault."""
    try:
        data = tomllib.loads(find(name).read_text(encoding="utf-8"))
    except tomllib.TOMLDecodeError as error:
        raise ScenarioError(f"{name}: this is not valid TOML: {error}. Correct it.") from None
    return Scenario(data, str(name))
