"""Early extinction: the multi-type branching process of the first cases."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from abm.errors import ScenarioError
from abm.scenario.arguments import ScenarioLike, as_scenario
from odecheck.epidemic.major import major_size
from odecheck.extinction import requirements
from odecheck.extinction.changing import PASSING, ChangingBranching, changing, passing_warning
from odecheck.extinction.equation import Equation
from odecheck.extinction.fate import CARRIERS, IMPORTS, Branching, crowding, log_chance
from odecheck.extinction.lines import Lines
from odecheck.reproduction.linearisation import NextGeneration
from odecheck.reproduction.start import FAR, at_start, drift, takes_hold
from odecheck.scope import noise_notes, warn

_TAKES_HOLD = (
    "R0 is below 1, but cases help each other: in the ODE, three times the initial cases or fewer "
    "keep the infection going. The branching process cannot see that, so simulate."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ConstantBranching(Branching):
    """The fate of a few cases put into the disease-free equilibrium, at constant rates."""

    generation: NextGeneration
    _equation: Equation
    _outbreak: np.ndarray

    @cached_property
    def outbreak(self) -> np.ndarray:
        """The chance, for each stratum, that infections in the line of one case never end."""
        return self._outbreak

    @property
    def r0(self) -> float:
        """The basic reproduction number."""
        return self.generation.r0

    def uninfected(self) -> np.ndarray:
        """Return the people [stratum] at the DFE."""
        return self.generation.dfe

    def probability(self, cases: np.ndarray | None = None) -> float:
        """Return the chance of no major outbreak from the cases."""
        return math.exp(log_chance(self.outbreak[self.generation.infected], self._counts(cases)))

    def clearance(self, cases: np.ndarray | None = None) -> float:
        """Return the chance that no case is left in the end: the limit of `by_time`."""
        equation = self._equation
        if not equation.lifelong.any() and not self.generation.shed.nnz:
            return self.probability(cases)
        going = equation.limit(np.zeros_like(equation.lifelong), equation.lifelong)
        return math.exp(log_chance(equation.averaged(going), self._counts(cases)))

    def outbreak_outside(self, strata: np.ndarray, cases: np.ndarray | None = None) -> float:
        """Return the chance of a major outbreak if cases in the mask `strata` infected nobody."""
        equation, infected = self._equation, self.generation.infected
        never = np.tile((strata | (self.outbreak == 0))[infected], len(equation.shares))
        going = equation.limit(never | ~equation.spreading, equation.endless)
        return -math.expm1(log_chance(equation.averaged(going), self._counts(cases)))

    @property
    def spreading(self) -> np.ndarray:
        """The mask of the strata whose infected can still pass infection on."""
        mask = np.zeros(len(self.outbreak), dtype=bool)
        mask[self.generation.infected] = self._equation.averaged(1.0 * self._equation.spreading) > 0
        return mask

    def _log_cleared(self, times: np.ndarray, cases: np.ndarray | None) -> np.ndarray:
        course = self._equation.course(times - self.start)
        return np.array([log_chance(going, self._counts(cases)) for going in course])

    def _going(self, time: float) -> np.ndarray:
        return next(self._equation.course(np.array([time - self.start])))

    @cached_property
    def start_warning(self) -> str | None:
        """A sentence if the scenario's own start is too far from the DFE for this theory."""
        generation, by_residence = self.generation, self.scenario.strata.by_residence
        first = at_own_start(generation)
        own, settled = by_residence(first.dfe), by_residence(generation.dfe)
        apart = np.abs(own - settled).sum() / 2 / max(own.sum(), settled.sum(), 1)
        if apart <= FAR and math.isclose(first.r0, self.r0, rel_tol=FAR):
            return _TAKES_HOLD if takes_hold(generation) else None
        return (
            "The scenario's own start is far from the DFE: "
            f"{drift(generation.field, generation.dfe)}. The reproduction "
            f"number at the start is {first.r0:.3g}, not {self.r0:.3g}, and runs from there can "
            "die out more or less often."
        )


def at_own_start(generation: NextGeneration) -> NextGeneration:
    """Return the same theory with the uninfected held where the scenario starts them."""
    return cast(NextGeneration, at_start(generation.field))


def branching(scenario: ScenarioLike, start: float = 0.0, *, from_dfe: bool = True) -> Branching:
    """Solve the branching process, with travel, stages, ages, superspreading and seasons.

    The uninfected are at the DFE, or on their disease-free cycle, at time 0. From there they follow
    the ODE without infection, through any timed interventions.

    Args:
        scenario: The model, with no trigger.
        start: The time at which the initial cases arrive.
        from_dfe: If false, follow the uninfected from the scenario's own start.

    Returns:
        The chance of no major outbreak as `probability()`, and by place of the first case as
        `to_frame()`; that of no case left as `clearance()` and `by_time(times)`. If rates change,
        also that of at least some number of infections, as `reaching(size)`.

    Example:
        >>> import abm
        >>> town = abm.load("sir").with_values({"population": 50, "initial.I": 1})
        >>> round(branching(town).probability(), 3)
        0.333
    """
    scenario, start = as_scenario(scenario), requirements.arrival(start)
    if scenario.timed or scenario.interventions or not from_dfe:
        return changing(Lines(scenario, from_dfe), start)
    return solved(NextGeneration(scenario), start)


def solved(generation: NextGeneration, start: float = 0.0) -> ConstantBranching:
    """Solve the branching process of a linearised scenario."""
    scenario, equation = generation.scenario, Equation([(generation.field, generation.dfe, 0.0)])
    outbreak = np.zeros(scenario.strata.size)
    if generation.r0 > 1 + 1e-13 or equation.endless.any() or generation.endless.any():
        going = equation.limit(~equation.spreading, equation.endless)
        outbreak[generation.infected] = equation.averaged(going)
    notes = [CARRIERS] * bool((equation.lifelong & ~equation.endless).any())
    notes += [IMPORTS] * generation.imports + crowding(scenario) + [*noise_notes(scenario)]
    return ConstantBranching(
        scenario=scenario,
        start=start,
        notes=tuple(notes),
        generation=generation,
        _outbreak=outbreak,
        _equation=equation,
    )


def extinction_probability(
    scenario: ScenarioLike, start: float = 0.0, *, from_dfe: bool = True
) -> float:
    """Return the chance that the initial cases ever die out, by the branching process.

    It follows seasons, series and timed interventions, and counts the cases that moves bring.
    Raises `ScenarioError` for triggers. Warns with `TheoryWarning` of imports, of no cases or many,
    of a start that is far from the DFE, and of outbreaks that are large before they die out.
    `odecheck.extinction.branching` gives more.

    Args:
        scenario: The model.
        start: The time at which the initial cases arrive.
        from_dfe: If false, follow the uninfected from the scenario's own start, not from the DFE.

    Returns:
        The chance that infections come to an end.
    """
    scenario = as_scenario(scenario)
    process = branching(scenario, start, from_dfe=from_dfe)
    chance, cases = process.probability(), scenario.initial[scenario.strata.infected].sum()
    notes: list[str | None] = [*process.notes]
    if isinstance(process, ChangingBranching):
        notes, size = [*process.doubts], major_size(scenario)
        cases += process.lines.last_brought >= process.start
        if cases and size < math.inf:
            try:
                notes.append(passing_warning(1 - chance, process.reaching(size), size))
            except ScenarioError:
                notes.append(PASSING)
    notes.append(
        process.start_warning if cases else "There is no case at time 0, so none can spread."
    )
    for note in filter(None, notes):
        warn(scenario, note)
    return chance
