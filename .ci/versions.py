"""Print versions for CI to install, one a line, from the ranges in pyproject.toml.

`floors` gives pip constraints that hold each requirement at its lowest version. `minors NAME`
reads the output of `pip index versions NAME`, and gives the last release of each minor version
that the range admits.
"""

import re
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version


def requirements() -> list[Requirement]:
    """Return what the package and its tested extras need on this machine."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needed = map(Requirement, [*project["dependencies"], *extras["cluster"], *extras["viz"]])
    return [each for each in needed if each.marker is None or each.marker.evaluate()]


def floors() -> list[str]:
    """Return a pin for each lower bound."""
    return [
        f"{each.name}=={bound.version}"
        for each in requirements()
        for bound in each.specifier
        if bound.operator == ">="
    ]


def minors(name: str, listing: str) -> list[str]:
    """Return the last admitted release of each minor version in `listing`."""
    released = sorted(map(Version, re.findall(r"Available versions: (.*)", listing)[0].split(", ")))
    ranges = [each.specifier for each in requirements() if each.name == name]
    admitted = [version for version in released if all(version in span for span in ranges)]
    return list({version.release[:2]: str(version) for version in admitted}.values())


if __name__ == "__main__":
    found = floors() if sys.argv[1] == "floors" else minors(sys.argv[2], sys.stdin.read())
    print("\n".join(found))
