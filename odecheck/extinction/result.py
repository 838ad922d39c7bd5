"""What every result about extinction carries."""

import html
from dataclasses import dataclass, field

import pandas as pd

from abm.estimates import Estimate
from abm.scenario.scenario import Scenario
from abm.version import ENGINE_VERSION, __version__


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """A result with its source. `seed` is None for theory, and `notes` say what to beware of."""

    scenario: Scenario
    seed: int | None = None
    notes: tuple[str, ...] = ()
    version: str = field(default=__version__, init=False)
    engine_version: int = field(default=ENGINE_VERSION, init=False)

    def to_frame(self) -> pd.DataFrame:
        """Return the result as a table."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join([str(self.to_frame()), *self.notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return self.to_frame().to_html(max_rows=70, index=False) + notes


def columns(name: str, estimate: Estimate) -> dict[str, float]:
    """Return an estimate as three cells of a row: `name`, `name_low` and `name_high`."""
    return {name: estimate.value, f"{name}_low": estimate.low, f"{name}_high": estimate.high}


def estimates_frame(estimates: dict[str, Estimate]) -> pd.DataFrame:
    """Return named estimates as a table, a row each."""
    rows = [(name, item.value, item.low, item.high) for name, item in estimates.items()]
    return pd.DataFrame(rows, columns=["quantity", "value", "low", "high"])
