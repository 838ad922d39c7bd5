"""What every result carries: its source, its notes and a table."""

import html
import importlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from abm.scenario.scenario import Scenario
from abm.version import ENGINE_VERSION, __version__

if TYPE_CHECKING:
    import pandas as pd

Labelled = TypeVar("Labelled", "pd.DataFrame", "pd.Series")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """Something found out about a scenario. A subclass adds its values, and `_table`.

    Attributes:
        scenario: What it is about.
        seed: The seed of its random numbers; None if it used none.
        notes: What was assumed or left out, and what to beware of.
        version: The release that made it.
        engine_version: Replicates are the same histories while this is the same.
    """

    scenario: Scenario
    seed: int | None = None
    notes: tuple[str, ...] = ()
    version: str = __version__
    engine_version: int = ENGINE_VERSION

    @property
    def provenance(self) -> dict[str, Any]:
        """What is needed, with the scenario, to make this again."""
        return {
            "scenario": self.scenario.source,
            "scenario_digest": self.scenario.digest,
            "seed": self.seed,
            **self._settings(),
            "version": self.version,
            "engine_version": self.engine_version,
        }

    def to_frame(self) -> "pd.DataFrame":
        """Return the result as a table, with its `provenance` and `notes` in the `attrs`."""
        return self._labelled(self._table())

    def plot(self, kind: str | None = None, ax: Any = None, **options: Any) -> Any:
        """Draw the result and return the axes, as `experiments.plot(result, kind, ax)` does."""
        # Found by name when it is called, so that this package imports nothing that draws.
        return importlib.import_module("experiments").plot(self, kind, ax, **options)

    def _settings(self) -> dict[str, Any]:
        """Return what else belongs in the provenance."""
        return {}

    def _table(self) -> "pd.DataFrame":
        raise NotImplementedError

    def _shown(self) -> "pd.DataFrame":
        """Return the table that a notebook shows."""
        return self.to_frame()

    def _heading(self) -> str:
        """Return a line that says what this is, if the table does not."""
        return ""

    def _words(self) -> tuple[str, ...]:
        """Return the sentences that are shown under the table."""
        return self.notes

    def _labelled(self, table: Labelled) -> Labelled:
        table.attrs.update(self.provenance, notes=list(self.notes))
        return table

    def __repr__(self) -> str:
        heading = self._heading()
        return f"<{heading}>" if heading else "\n".join([str(self._shown()), *self._words()])

    def _repr_html_(self) -> str:
        def paragraphs(*texts: str) -> str:
            return "".join(f"<p>{html.escape(text)}</p>" for text in texts if text)

        table = self._shown()
        rows = table.to_html(max_rows=70 if len(table) <= 70 else 20, index=any(table.index.names))
        return paragraphs(self._heading()) + rows + paragraphs(*self._words())


def labelled(table: Labelled, scenario: Scenario, notes: tuple[str, ...] = ()) -> Labelled:
    """Give a result that is only a table the `attrs` that a `Result`'s table has."""
    return Result(scenario=scenario, notes=notes)._labelled(table)
