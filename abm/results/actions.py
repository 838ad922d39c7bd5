"""The part of a result that says what the interventions did."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.results.result import Result
from abm.scenario.diary import TURN, Diary

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Acted(Result):
    """A result that follows interventions. The arrays of many runs start with the replicate.

    Attributes:
        acted: When each intervention first acted, in the order of the file; inf if it never did.
        moved: The people that each moved, brought in or took away.
    """

    acted: np.ndarray = field(default_factory=lambda: np.zeros(0))
    moved: np.ndarray = field(default_factory=lambda: np.zeros(0))
    _turns: np.ndarray = field(default_factory=lambda: np.zeros(0, TURN))

    def actions(self) -> "pd.DataFrame":
        """Return a row for each time that an intervention with `when` or `release` acted.

        Returns:
            The `replicate`, if there are several; the `intervention`, counted from 0 as in `acted`;
            the `city`, which is missing without `each_city`; `start`; `end`, which is inf if it
            was not seen to be undone, and `start` for a move; and the people `moved`.
        """
        import pandas as pd

        turns = self._turns[np.argsort(self._turns["run"], kind="stable")]
        columns: dict[str, Any] = {"replicate": turns["run"]} if self.acted.ndim > 1 else {}
        columns |= {name: turns[name] for name in ("intervention", "city", "start", "end")}
        columns["city"] = pd.Categorical.from_codes(turns["city"], self.scenario.cities)
        columns["moved"] = turns["moved"].astype(self.moved.dtype)
        return self._labelled(pd.DataFrame(columns))


def of_one(diary: Diary, kind: type = float) -> dict[str, Any]:
    """Return the fields of `Acted` from the diary of one run, whose people are of a `kind`."""
    acted, moved = diary.acted[0].copy(), diary.moved[0].astype(kind)
    return {"acted": acted, "moved": moved, "_turns": diary.turns.copy()}
