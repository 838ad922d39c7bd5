"""What a report holds. Importing this is cheap."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abm.version import ENGINE_VERSION, __version__

if TYPE_CHECKING:
    import pandas as pd

    from abm import Scenario


class Status(IntEnum):
    """How a command ended, as its exit code. Bad input (2) is an error, not a report."""

    OK = 0
    FAILED = 1
    INCONCLUSIVE = 3


@dataclass(frozen=True)
class Table:
    """A table, saved whole as `NAME.csv`.

    A cell may be an `abm.Estimate`: it shows with its interval, and is saved as the columns
    `x`, `x_low` and `x_high`. An index becomes a column if it has a name or holds text.

    Attributes:
        name: The stem of its file and its key in the JSON. Never a user's text.
        title: A heading, in plain text.
        frame: The data.
        caption: Plain text to go under it.
        show: False for bulk data, which is saved but left out of the text, JSON and page.
        rows: The most rows that the terminal shows; with 0 it leaves the table out.
        formats: Any of "csv" and "parquet"; none if the command saves the table itself.
        pieces: For bulk data too large to hold: yields the rows to save, in place of `frame`,
            as flat frames with the same columns.
        rank: A column whose highest values are the ones to show, if not every row can be.
    """

    name: str
    title: str
    frame: "pd.DataFrame"
    caption: str = ""
    show: bool = True
    rows: int = 25
    formats: Sequence[str] = ("csv",)
    pieces: "Callable[[], Iterable[pd.DataFrame]] | None" = None
    rank: str = ""

    def first(self, rows: int) -> "pd.DataFrame":
        """Return the `rows` that are shown."""
        if not self.rank or len(self.frame) <= rows:
            return self.frame.head(rows)
        values = self.frame[self.rank].map(lambda item: getattr(item, "value", item))
        return self.frame.iloc[(-values.to_numpy(float)).argsort(kind="stable")[:rows]]


@dataclass(frozen=True)
class Figure:
    """A figure, drawn only for `--out` and saved as `NAME.png` and `NAME.pdf`.

    `draw()` returns a matplotlib Axes, an array of them, or a Figure; see `experiments.plots`.
    """

    name: str
    caption: str
    draw: Callable[[], Any]


@dataclass(frozen=True)
class Content:
    """Everything that a command found. All text is plain; the writers escape it.

    Attributes:
        title: What was done, in a few words.
        finding: The answer, in a sentence or two.
        tables: In the order to show them.
        figures: In the order to show them.
        notes: Caveats, and what was left out. The scenario's own notes are added.
        data: Keys for the top level of the JSON. Arrays, frames and dataclasses are converted,
            and a number that is not finite becomes null.
        scenario: Recorded, saved as `scenario.toml`, and drawn as a diagram and equations.
        seed: The seed that was used, given or drawn.
        status: The exit code.
        files: Other files for the folder: a name, and a function that writes to a path.
        command: The command that repeats this; filled in by `Output.emit`.
        beside: Files that the command has already put in the folder, for the page to list.
    """

    title: str
    finding: str
    tables: Sequence[Table] = ()
    figures: Sequence[Figure] = ()
    notes: Sequence[str] = ()
    data: Mapping[str, Any] = field(default_factory=dict)
    scenario: "Scenario | None" = None
    seed: int | None = None
    status: Status = Status.OK
    files: Mapping[str, Callable[[Path], object]] = field(default_factory=dict)
    command: str = ""
    beside: Sequence[str] = ()

    @property
    def slips(self) -> list[str]:
        """What looks wrong in the scenario, which a reader must see before the finding."""
        return list(self.scenario.slips) if self.scenario else []

    @property
    def other_notes(self) -> list[str]:
        """The report's notes and then the scenario's, each once, but for the `slips`."""
        notes = dict.fromkeys([*self.notes, *(self.scenario.notes if self.scenario else ())])
        return [note for note in notes if note not in self.slips]

    @property
    def all_notes(self) -> list[str]:
        """The `slips` and then the other notes."""
        return self.slips + self.other_notes

    @property
    def provenance(self) -> dict[str, Any]:
        """What is needed to repeat the work."""
        record: dict[str, Any] = {"command": self.command, "seed": self.seed}
        if self.scenario:
            record["scenario"] = self.scenario.source
            record["scenario_digest"] = self.scenario.digest
            record["table_hashes"] = self.scenario.table_hashes
        return record | {"version": __version__, "engine_version": ENGINE_VERSION}
