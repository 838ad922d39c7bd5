"""The branching process of a scenario with seasons, series or timed interventions."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abm.errors import ScenarioError
from odecheck.epidemic.major import major_size
from odecheck.extinction.fate import IMPORTS, Branching, crowding, log_chance
from odecheck.extinction.lines import Lines, Reading
from odecheck.reproduction.linearisation import imported
from odecheck.reproduction.start import FAR, drift
from odecheck.scope import noise_notes

PASSING = (
    "An outbreak is a line of cases that never ends, so one that grows large and is then ended by "
    "a season or an intervention counts as dying out."
)

BUNCHED = (
    "so many cases cause about that number of infections that the theory cannot give the chance of "
    "passing it. Simulate."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ChangingBranching(Branching):
    """A `Branching` whose rates change. `doubts` are the notes on what it may get wrong."""

    lines: Lines
    doubts: tuple[str, ...]

    def _ever(self, cleared: bool) -> np.ndarray:
        """Return the chance [infected stratum] that a line goes on, and then `brought`."""
        return self.lines.ever(np.array([self.start]), _everything, cleared)[0]

    @cached_property
    def _outbreak(self) -> np.ndarray:
        return self._ever(cleared=False)

    @cached_property
    def _uncleared(self) -> np.ndarray:
        far = self.lines.far
        return self._outbreak if far.uncleared is far.outbreak else self._ever(cleared=True)

    @cached_property
    def outbreak(self) -> np.ndarray:
        """The chance, for each stratum, that infections in the line of one case never end."""
        chances = np.zeros(self.scenario.strata.size)
        chances[self.scenario.strata.infected] = self._outbreak[:-1]
        return chances

    @property
    def r0(self) -> float:
        """The reproduction number that holds in the end: the periodic R0, if there is a period."""
        return self.lines.far.r0

    def uninfected(self) -> np.ndarray:
        """Return the people [stratum] among whom the cases arrive, before any move made then."""
        return self.lines.course.at(self.start)

    def _log_chance(self, found: np.ndarray, cases: np.ndarray | None) -> np.ndarray:
        return log_chance(found[..., :-1], self._counts(cases)) + (
            found[..., -1] if cases is None else 0.0
        )

    def probability(self, cases: np.ndarray | None = None) -> float:
        """Return the chance that infections from the cases come to an end."""
        return math.exp(self._log_chance(self._outbreak, cases))

    def clearance(self, cases: np.ndarray | None = None) -> float:
        """Return the chance that no case is left in the end: the limit of `by_time`."""
        return math.exp(self._log_chance(self._uncleared, cases))

    def reaching(self, size: float | None = None, cases: np.ndarray | None = None) -> float:
        """Return the chance of at least `size` new infections; by default, a major outbreak's."""

        def read(going: np.ndarray, brought: np.ndarray) -> np.ndarray:
            return -np.expm1(self._log_chance(_everything(going, brought), cases))

        if math.isnan(chance := float(self.reached(read, size))):
            raise ScenarioError(f"{self.scenario.source}: {BUNCHED}")
        return chance

    def reached(self, read: Reading, size: float | None = None) -> np.ndarray:
        """Return the same for whatever cases `read` takes."""
        return self.lines.reaching(np.array([self.start]), read, major_size(self.scenario, size))[0]

    def _log_cleared(self, times: np.ndarray, cases: np.ndarray | None) -> np.ndarray:
        return self._log_chance(_everything(*self.lines.going(self.start, times)), cases)

    def _going(self, time: float) -> np.ndarray:
        return self.lines.going(self.start, np.array([time]))[0][0]

    @cached_property
    def start_warning(self) -> str | None:
        """A sentence if the scenario's own start is too far from where this theory starts."""
        lines, strata = self.lines, self.scenario.strata
        kind = (strata.residence * strata.shape[1] + strata.age) * strata.shape[2] + strata.state
        own, settled = np.bincount(kind, lines.own), np.bincount(kind, lines.dfe)
        if np.allclose(own, settled, FAR, 1.0):
            return None
        return (
            "The scenario's own start is far from the disease-free state: "
            f"{drift(lines.field, lines.dfe)}. Runs from there can die out more or less often; "
            "from_dfe=False (--own-start) follows the uninfected from there."
        )


def _everything(going: np.ndarray, brought: np.ndarray) -> np.ndarray:
    return np.column_stack([going, brought])


def passing_warning(lasting: float, reaching: float, size: float) -> str | None:
    """Return a sentence if many more lines reach a size than last, or than luck would explain."""
    if not reaching - lasting > 0.02 + 1 / math.sqrt(size):
        return None
    return (
        f"Outbreaks can be large and still end: there are at least {size:,.0f} new infections with "
        f"chance {reaching:.2g}, though infections never end with chance {lasting:.2g}."
    )


def changing(lines: Lines, start: float) -> ChangingBranching:
    """Return the process of cases that arrive at `start`. Its answers are found when asked for."""
    scenario, doubts = lines.scenario, crowding(lines.scenario)
    doubts += noise_notes(scenario)
    if scenario.last_import > -math.inf:
        pieces = lines.timeline.pieces(start, max(scenario.duration, 2 * start))
        counts = lines.course.at(start)
        moments = {(p.field, t) for p in pieces for t in np.linspace(*p[:2], 7)[1:-1].tolist()}
        doubts += [IMPORTS] * any(imported(f, counts, f.rates(counts, t)) for f, t in moments)
    notes = [lines.assumed, PASSING, *doubts]
    if lines.last_brought >= start:
        notes.append(
            f"With the initial cases are counted those that moves bring from t = {start:g} to the "
            f"end of the duration, t = {scenario.duration:g}."
        )
    if lines.last_brought > -math.inf and start:
        doubts.append(f"Any cases that moves bring before t = {start:g} are left out.")
        notes.append(doubts[-1])
    return ChangingBranching(
        scenario=scenario, start=start, notes=tuple(notes), lines=lines, doubts=tuple(doubts)
    )
