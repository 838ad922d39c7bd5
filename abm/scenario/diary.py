"""What interventions did in some runs, or in the ODE."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

# One action of a trigger. `city` is -1 unless each city acts on itself.
TURN = np.dtype(
    [("run", "i8"), ("intervention", "i4"), ("city", "i4")]
    + [(name, "f8") for name in ("start", "end", "moved")],
    align=True,
)


class Diary:
    """Holds `acted` and `moved` [run, intervention], and the `turns`, each run's in order."""

    def __init__(self, runs: int, interventions: int) -> None:
        self.acted = np.full((runs, interventions), math.inf)
        self.moved = np.zeros((runs, interventions))
        self.turns = np.zeros(0, TURN)

    def note(self, number: int, runs: Any, time: float, moved: Any = 0.0) -> None:
        """Note that an intervention acted in some runs."""
        self.acted[runs, number] = np.minimum(self.acted[runs, number], time)
        self.moved[runs, number] += moved

    @classmethod
    def join(cls, parts: Sequence["Diary"]) -> "Diary":
        """Return the diary of the runs of all the parts, in turn."""
        whole = cls(0, 0)
        whole.acted = np.concatenate([part.acted for part in parts])
        whole.moved = np.concatenate([part.moved for part in parts])
        whole.turns = np.concatenate([part.turns.view(np.uint8) for part in parts]).view(TURN)
        firsts = np.cumsum([0, *(len(part.acted) for part in parts[:-1])])
        whole.turns["run"] += firsts.repeat([len(part.turns) for part in parts])
        return whole
