"""The manifest: which study a folder holds."""

import hashlib
import json
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any

from abm.errors import ScenarioError
from experiments.sweeps.design import Axis, Design

FORMAT = 1


def _checksum(data: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class Manifest:
    """All that fixes a sweep's numbers, and a record of where they came from.

    `scenario` holds the `digest` of its content, its `source`, `title` and `time_unit`, and
    the `table_hashes` of the tables that it read.
    """

    version: str
    engine_version: int
    scenario: dict[str, Any]
    seed: int
    replicates: int
    until: float
    method: str
    from_dfe: bool
    design: Design

    @cached_property
    def identity(self) -> str:
        """A hash of what fixes each run. Every chunk's checksum includes it."""
        return _checksum(
            {
                "engine_version": self.engine_version,
                "scenario": self.scenario["digest"],
                "seed": self.seed,
                "until": self.until,
                "method": self.method,
                "from_dfe": self.from_dfe,
                "design": self.design.kind,
                "axes": [[axis.name, axis.values] for axis in self.design.axes],
            }
        )

    def seed_at(self, point: int) -> int:
        """Return a point's own seed, short enough for a spreadsheet to keep every digit.

        The rule is part of the format, so that it holds for the folder of any engine version.
        """
        return int(hashlib.sha256(f"{self.seed}/{point}".encode()).hexdigest()[:12], 16)

    def record(self) -> dict[str, Any]:
        """Return everything but the design, as plain data."""
        return {key.name: getattr(self, key.name) for key in fields(self) if key.name != "design"}

    def differences(self, asked: "Manifest") -> list[str]:
        """Say how this study differs from the one asked for. Replicates may differ freely."""
        found = [
            f"its {name} is {getattr(self, name)}, not {getattr(asked, name)}"
            for name in ("seed", "until", "method", "from_dfe")
            if getattr(self, name) != getattr(asked, name)
        ]
        if self.scenario["digest"] != asked.scenario["digest"]:
            found.append("its scenario, kept there as scenario.toml, has other content or values")
        if self.design.request() != asked.design.request():
            alike = str(self.design) == str(asked.design)
            found.append(f"it has {self.design}{', spaced otherwise' if alike else ''}")
        return found

    def to_json(self) -> str:
        """Return the text of `manifest.json`."""
        data = {"kind": "fadeout sweep", "format": FORMAT, **asdict(self)}
        return json.dumps(data | {"checksum": _checksum(data)}, indent=1) + "\n"

    @classmethod
    def from_json(cls, content: bytes) -> "Manifest":
        """Read `manifest.json`, refusing one that is damaged, edited or from a later format."""
        damaged = ScenarioError(
            "this is not a sweep's manifest, or it was damaged or edited. "
            "Restore it from a copy, or use another folder."
        )
        try:
            data = json.loads(content)
            if data["kind"] != "fadeout sweep":
                raise damaged
            newer = data["format"] > FORMAT
            intact = data.pop("checksum", None) == _checksum(data)
        except (ValueError, KeyError, TypeError, RecursionError):
            raise damaged from None
        if newer:
            raise ScenarioError(
                f"format {data['format']} is newer than this release. Upgrade Fadeout."
            )
        if not intact:
            raise damaged
        del data["kind"], data["format"]
        design = data.pop("design")
        axes = tuple(
            Axis(
                axis["name"],
                tuple(axis["values"]),
                axis["log"],
                axis["bounds"] and tuple(axis["bounds"]),
            )
            for axis in design["axes"]
        )
        return cls(design=Design(design["kind"], axes), **data)
