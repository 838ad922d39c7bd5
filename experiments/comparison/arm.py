"""One arm's outcomes: in each run, in the ODE, and as far as an unseen run might take them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

import odecheck
from abm import estimates
from abm.errors import ScenarioError, quoted, reason, unknown
from abm.estimates import Estimate
from abm.results.runs import Runs, Summary
from abm.scenario.interventions import Intervention
from odecheck.epidemic.size import Outbreak

Outcome: TypeAlias = str | Callable[[Runs], ArrayLike]

OUTCOMES = ("infections", "major_outbreak", "peak", "eliminated", "elimination_time", "moved")
SHARES = ("major_outbreak", "eliminated")
MOVED = "moved "  # before the name of one move
_FEW_CASES = 10  # an outbreak from fewer may die out at once, though no run has


class Sample(NamedTuple):
    """An outcome in each run, and the least and the most that another run might plausibly give."""

    values: np.ndarray
    least: float
    most: float

    def __sub__(self, other: "Sample") -> "Sample":
        return Sample(self.values - other.values, self.least - other.most, self.most - other.least)

    @property
    def mean(self) -> Estimate:
        """The mean, with an interval that allows for the runs not seen."""
        return estimates.guarded_mean(*self)


@dataclass(frozen=True, eq=False)
class Arm:
    """The `runs` of one scenario, in which an outbreak is major from `size` infections.

    With `solve`, its ODE is solved when it is first needed.
    """

    runs: Runs | Summary
    size: float
    solve: bool = True

    @property
    def until(self) -> float:
        """When the runs end."""
        return float(self.runs.times[-1])

    @property
    def open_to_imports(self) -> bool:
        """Whether a case can still be imported at the end, so that no run is eliminated."""
        return self.runs.scenario.last_import > self.until

    @cached_property
    def moves(self) -> dict[str, list[int]]:
        """The interventions that make each move, but for those that bring infection in."""
        found: dict[str, list[int]] = {}
        for number, item in enumerate(self.runs.scenario.interventions):
            if item.moves and not item.moves[0].infection:
                found.setdefault(item.moves[0].name, []).append(number)
        return found

    def _movers(self, outcome: str) -> list[int]:
        if outcome == "moved":
            return [number for numbers in self.moves.values() for number in numbers]
        return self.moves.get(outcome.removeprefix(MOVED), [])

    @cached_property
    def ode(self) -> Outbreak | str:
        """The ODE's outbreak, or why there is none."""
        if not self.solve:
            return ""
        try:
            return odecheck.outbreak(self.runs.scenario, self.until)
        except ScenarioError as error:
            return reason(error, self.runs.scenario.source)

    def in_ode(self, outcome: Outcome) -> float:
        """Return the ODE's value of an outcome; NaN if it has none."""
        if callable(outcome) or outcome in (*SHARES, "elimination_time"):
            return math.nan
        if isinstance(ode := self.ode, str):
            return math.nan
        if outcome in ("infections", "peak"):
            return float(getattr(ode, outcome))
        if _is_move(outcome):
            return float(ode.moved[self._movers(outcome)].sum())
        return float(self._events(self._incidence, outcome).sum())

    @cached_property
    def _incidence(self) -> np.ndarray:
        return odecheck.solve(self.runs.scenario, [self.until]).incidence[-1]

    def _events(self, incidence: np.ndarray, transition: str) -> np.ndarray:
        """Pick a transition from [..., transition]. An arm that lacks it has no such events."""
        return incidence[..., [name == transition for name in self.runs.scenario.transitions]]

    def values(self, outcome: Outcome) -> np.ndarray:
        """Return an outcome in each run."""
        runs = self.runs
        if callable(outcome):
            values = np.asarray(outcome(runs), dtype=float)  # type: ignore[arg-type]
            if values.shape != runs.replicates.shape or not np.isfinite(values).all():
                raise ScenarioError("the outcome must give one finite number for each replicate.")
            return values
        if _is_move(outcome):
            return runs.moved[:, self._movers(outcome)].sum(axis=1)
        by_name = {
            "infections": runs.final_size,
            "major_outbreak": runs.final_size >= self.size,
            "peak": runs.peak,
            "eliminated": np.isfinite(runs.elimination_time),
            "elimination_time": np.minimum(runs.elimination_time, self.until),
        }
        if outcome in by_name:
            return by_name[outcome]
        if not isinstance(runs, Runs):
            raise ScenarioError(
                f"the events of {quoted(outcome)} were not kept. Compare with the trajectories."
            )
        return self._events(runs.incidence[:, -1], outcome).sum(axis=(1, 2))

    def sample(self, outcome: Outcome) -> Sample:
        """Return an outcome. Its range is that of the runs, and of any kind of run they lack."""
        values, scenario = self.values(outcome).astype(float), self.runs.scenario
        least, most = float(values.min()), float(values.max())
        if outcome in SHARES:
            return Sample(values, 0.0, float(outcome != "eliminated" or not self.open_to_imports))
        if outcome == "elimination_time" and self.open_to_imports:
            return Sample(values, least, most)
        if isinstance(outcome, str) and _is_move(outcome):
            movers = [scenario.interventions[number] for number in self._movers(outcome)]
            if any(item.trigger and not _idle(item) for item in movers):
                everyone = float(scenario.initial[scenario.strata.living].sum())
                return Sample(values, 0.0, most or everyone)
            return Sample(values, least, most)
        major = self.runs.final_size >= self.size
        if major.all() and self._cases < _FEW_CASES:
            least = min(least, 0.0)
        return Sample(values, least, most if major.any() else np.fmax(most, self._large(outcome)))

    @property
    def _cases(self) -> int:
        return int(self.runs.scenario.initial[self.runs.scenario.strata.cases].sum())

    def _large(self, outcome: Outcome) -> float:
        """Return an outcome in a large outbreak, from the ODE, for when no run has had one."""
        infections, found = self.in_ode("infections"), self.in_ode(outcome)
        if math.isnan(infections) and outcome in ("infections", "peak"):
            return self.size
        if infections >= self.size:
            return self.until if outcome == "elimination_time" else found
        # Below the threshold, chains of mean length m reach about 2 m^2 cases, 2 m at a time.
        chain = 1 + infections / max(self._cases, 1)
        return found + min(2 * chain ** (1 if outcome == "peak" else 2), self.size)


def _idle(item: Intervention) -> bool:
    return all(0 in (move.fraction, move.count) for move in item.moves)


def _is_move(outcome: str) -> bool:
    return outcome == "moved" or outcome.startswith(MOVED)


def require_outcome(outcome: Outcome, arms: list[Arm]) -> None:
    """Refuse a name that is no outcome, move or transition of any arm."""
    known = [*OUTCOMES, *(MOVED + move for arm in arms for move in arm.moves)]
    known += [name for arm in arms for name in arm.runs.scenario.transitions]
    if not callable(outcome) and outcome not in known:
        raise unknown("outcome", str(outcome), dict.fromkeys(known))
