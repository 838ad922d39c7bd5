"""Early extinction: the multi-type branching process of the first cases at the DFE.

A case's type is its stratum, with its own infectiousness if people differ. The chance p that the
line of one case is still going obeys the backward equation

    dp/dt = (1 - p) * (births @ p) - moves @ p,    p(0) = 1.

It is solved for p, not for the chance 1 - p of dying out, so no digits are lost near R0 = 1.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.integrate import BDF

from abm.errors import ScenarioError
from abm.results.result import Result
from abm.scenario.arguments import ScenarioLike, as_scenario
from abm.scenario.scenario import Scenario
from odecheck.algebra import krylov
from odecheck.algebra.graphs import reachable
from odecheck.algebra.jacobian import Jacobian
from odecheck.extinction import requirements
from odecheck.extinction.quadrature import quadrature
from odecheck.reproduction.linearisation import NextGeneration, linearise
from odecheck.reproduction.premises import TRACE
from odecheck.reproduction.start import FAR, at_start, drift, takes_hold
from odecheck.reproduction.susceptibles import Susceptibles
from odecheck.scope import warn

_MULTIPLIED_OUT = 2000
_MOST_STEPS = 20_000

_TAKES_HOLD = (
    "R0 is below 1, but cases help each other: in the ODE, three times the initial cases or fewer "
    "keep the infection going. The branching process cannot see that, so simulate."
)


class _Equation:
    """The backward equation, over types numbered as a flattened [infectiousness, stratum]."""

    def __init__(self, generation: NextGeneration) -> None:
        scenario = generation.scenario
        trait, rules = scenario.traits.get("infectiousness"), scenario.disease.rules
        if trait and any(rule.reported and rule.kind != "change" for rule in rules):
            raise ScenarioError(
                f"{scenario.source}: the branching process cannot combine individual "
                "infectiousness with births into an infected state. Remove one, or simulate."
            )
        values, self.shares = quadrature(trait)
        # Whatever is shed has a line of its own, so here it is a birth like any other.
        field = generation.field
        new, transfer, _ = linearise(field, generation.dfe, new=field.infection | field.shedding)
        # A case that is replaced by an infected newborn has moved, not multiplied.
        moves = (transfer - new.direct).T
        self.moves = sparse.kron(sparse.eye_array(len(values)), moves, format="csr")
        weights = np.where(scenario.strata.people[generation.infected], values[:, None], 1.0)
        self.births = Jacobian(
            sparse.csr_array(self.moves.shape),
            sparse.vstack([sparse.diags_array(w) @ new.tallies.T for w in weights], format="csr"),
            new.nesting.T,
            sparse.kron(self.shares[None], new.response.T, format="csr"),
        )
        self.lifelong = np.tile(~_can_recover(generation), len(values))
        hosts = ~scenario.strata.within(scenario.disease.reservoirs)[generation.infected]
        self.spreading = self._spreading(np.tile(hosts, len(values)))
        self.endless = ~self._leading_to(~self.lifelong | ~self.spreading)

    def _leading_to(self, types: np.ndarray) -> np.ndarray:
        """Mark the types from which a case can itself come to be one of `types`."""
        source, target = self.moves.nonzero()
        return reachable(target, source, types)

    def _spreading(self, hosts: np.ndarray) -> np.ndarray:
        """Mark the types that can yet infect a host, themselves or by what they shed."""
        found = np.zeros(len(hosts), dtype=bool)
        while True:
            wider = found | self._leading_to(self.births @ (1.0 * (hosts | found)) > 1e-50)
            if np.array_equal(wider, found):
                return found
            found = wider

    def change(self, going: np.ndarray) -> np.ndarray:
        return (1 - going) * (self.births @ going) - self.moves @ going

    def slope(self, going: np.ndarray) -> Jacobian:
        births = self.births.combined(sparse.diags_array(1 - going))
        direct = sparse.csr_array(-sparse.diags_array(self.births @ going) - self.moves)
        return Jacobian(direct, births.response, births.nesting, births.tallies)

    def averaged(self, going: np.ndarray) -> np.ndarray:
        """Average over infectiousness, to a value for each infected stratum."""
        return np.clip(self.shares @ going.reshape(len(self.shares), -1), 0.0, 1.0)

    def limit(self, never: np.ndarray, always: np.ndarray) -> np.ndarray | None:
        """Return the largest root that is 0 for the types `never`, and 1 for `always`.

        Newton's method falls to it from 1, as the map is concave.
        """
        going, free, previous = 1.0 * ~never, np.flatnonzero(~never & ~always), 1.0
        for _ in range(200):
            if not len(free):
                return going
            try:
                step = krylov.solve(self.slope(going).block(free, free), self.change(going)[free])
            except np.linalg.LinAlgError:  # an exactly critical part, once it is within rounding
                return going if previous < 1e-12 else None
            going[free] = np.clip(going[free] + step, 0.0, 1.0)
            size = np.abs(step).max()
            if size < 1e-16 or previous <= size < 1e-9:
                return going
            previous = size
        return None

    def course(self, times: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the averaged solution [stratum] at each of some rising times."""

        def jacobian(_: float, going: np.ndarray) -> sparse.csr_array:
            slope = self.slope(going)  # the stiffness is in the moves, which stay sparse
            return slope.tocsr() if len(going) <= _MULTIPLIED_OUT else slope.direct

        start = np.ones(len(self.lifelong))
        solver = BDF(
            lambda _, p: self.change(p), 0, start, times[-1], rtol=1e-9, atol=1e-13, jac=jacobian
        )
        steps = 0
        for time in times:
            while solver.t < time:
                if (steps := steps + 1) > _MOST_STEPS:
                    raise ScenarioError(
                        f"the branching process got only to t = {solver.t:.4g} in "
                        f"{_MOST_STEPS:,} steps. Use an earlier time."
                    )
                if failure := solver.step():
                    raise ScenarioError(f"the branching process cannot be followed: {failure}")
            yield self.averaged(solver.dense_output()(time) if time else start)


def _can_recover(generation: NextGeneration) -> np.ndarray:
    """Say for each infected stratum whether its people can ever cease to be cases."""
    field, infected = generation.field, np.append(generation.scenario.strata.infected, False)
    used = field.from_case & (field.rates(generation.dfe + TRACE * infected[:-1]) > 1e-50)
    within = used & infected[field.target]
    last = np.zeros(field.size, dtype=bool)
    last[field.source[used & ~within]] = True
    return reachable(field.target[within], field.source[within], last)[generation.infected]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Branching(Result):
    """The fate of a few cases put into the disease-free equilibrium.

    `outbreak` has, for each stratum, the chance that one case there starts a major outbreak: that
    infections in its line never end. Carriers who infect nobody may outlast a minor one.
    Arguments called `cases` are counts by stratum, and default to the scenario's initial cases.
    """

    generation: NextGeneration
    outbreak: np.ndarray
    _equation: _Equation

    @property
    def r0(self) -> float:
        """The basic reproduction number."""
        return self.generation.r0

    def _log_chance(self, going: np.ndarray, cases: np.ndarray | None) -> np.ndarray:
        counts = (self.scenario.initial if cases is None else cases)[..., self.generation.infected]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(counts > 0, counts * np.log1p(-going), 0.0).sum(axis=-1)

    def probability(self, cases: np.ndarray | None = None) -> float:
        """Return the chance of no major outbreak from the cases."""
        return math.exp(self._log_chance(self.outbreak[self.generation.infected], cases))

    def clearance(self, cases: np.ndarray | None = None) -> float:
        """Return the chance that no case is left in the end: the limit of `by_time`."""
        equation = self._equation
        if not equation.lifelong.any() and not self.generation.shed.nnz:
            return self.probability(cases)
        going = _limit(self.scenario, equation, np.zeros_like(equation.lifelong), equation.lifelong)
        return math.exp(self._log_chance(going, cases))

    def outbreak_outside(self, strata: np.ndarray, cases: np.ndarray | None = None) -> float:
        """Return the chance of a major outbreak if cases in the mask `strata` infected nobody."""
        equation, infected = self._equation, self.generation.infected
        never = np.tile((strata | (self.outbreak == 0))[infected], len(equation.shares))
        going = _limit(self.scenario, equation, never | ~equation.spreading, equation.endless)
        return -math.expm1(self._log_chance(going, cases))

    @property
    def spreading(self) -> np.ndarray:
        """The mask of the strata whose infected can still pass infection on."""
        mask = np.zeros(len(self.outbreak), dtype=bool)
        mask[self.generation.infected] = self._equation.averaged(1.0 * self._equation.spreading) > 0
        return mask

    def by_time(self, times: ArrayLike, cases: np.ndarray | None = None) -> np.ndarray:
        """Return the chance that nothing infected is left by each time, to about 1e-7."""
        grid, order = np.unique(requirements.times(times), return_inverse=True)
        return np.exp([self._log_chance(p, cases) for p in self._equation.course(grid)])[order]

    def to_frame(self, by_time: float | None = None) -> pd.DataFrame:
        """Rank one new case, at home, in each city and state, with the most dangerous first."""
        scenario, strata = self.scenario, self.scenario.strata
        first = [scenario.disease.span(state)[0] for state in scenario.infected]
        seeds = np.flatnonzero(
            (strata.residence == strata.location)
            & np.isin(strata.compartment, first)
            & (strata.people | (strata.age == 0))
        )
        table = pd.DataFrame(index=pd.Index(seeds))
        table["city"] = np.array(scenario.cities)[strata.location[seeds]]
        if scenario.ages:
            table["age"] = np.array(scenario.ages)[strata.age[seeds]]
        table["state"] = np.array(scenario.states)[strata.state[seeds]]
        table["outbreak"] = self.outbreak[seeds]
        table["extinction"] = 1 - self.outbreak[seeds]
        if by_time is not None:
            (going,) = self._equation.course(requirements.times([by_time]))
            table["extinction_by_time"] = 1 - going[self.generation.infected.searchsorted(seeds)]
        # Cities that differ only by rounding keep the file's order.
        order = np.argsort(-table["outbreak"].to_numpy(dtype=np.float32), kind="stable")
        return self._labelled(table.iloc[order].reset_index(drop=True))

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
            f"The scenario's own start is far from the DFE: {drift(generation)}. The reproduction "
            f"number at the start is {first.r0:.3g}, not {self.r0:.3g}, and runs from there can "
            "die out more or less often."
        )


def _limit(
    scenario: Scenario, equation: _Equation, never: np.ndarray, always: np.ndarray
) -> np.ndarray:
    """Return the limit for each infected stratum, with what is only rounding set to 0."""
    if (going := equation.limit(never, always)) is None:
        raise ScenarioError(
            f"{scenario.source}: the branching process could not be solved. "
            "Check for rates that differ by more than a factor of 1e10, or simulate."
        )
    return equation.averaged(np.where(going < 1e-15, 0.0, going))


def at_own_start(generation: NextGeneration) -> NextGeneration:
    """Return the same theory with the uninfected held where the scenario starts them."""
    return cast(NextGeneration, at_start(generation.field))


def branching(scenario: ScenarioLike) -> Branching:
    """Solve the branching process at the DFE, with travel, stages, ages and superspreading.

    Args:
        scenario: The model, with constant rates and no interventions.

    Returns:
        The chance of no major outbreak as `probability()`, and by place of the first case as
        `to_frame()`; that of no case left as `clearance()` and `by_time(times)`.

    Example:
        >>> import abm
        >>> town = abm.load("sir").with_values({"population": 50, "initial.I": 1})
        >>> round(branching(town).probability(), 3)
        0.333
    """
    scenario = as_scenario(scenario)
    requirements.require_constant_rates(scenario, "the branching process")
    return solved(NextGeneration(scenario))


def solved(generation: NextGeneration) -> Branching:
    """Solve the branching process of a linearised scenario."""
    scenario, equation = generation.scenario, _Equation(generation)
    outbreak = np.zeros(scenario.strata.size)
    if generation.r0 > 1 + 1e-13 or equation.endless.any() or generation.endless.any():
        dead_ends = ~equation.spreading
        outbreak[generation.infected] = _limit(scenario, equation, dead_ends, equation.endless)
    notes = []
    if (equation.lifelong & ~equation.endless).any():
        notes.append(
            "Some cases never clear but infect nobody. The chance given is that of no major "
            "outbreak; the chances by time are those of no case left, which can be less."
        )
    if generation.imports:
        notes.append(
            "Imports are left out: this is the chance that the initial cases' own line ends."
        )
    strata = scenario.strata
    group = strata.residence * len(scenario.states) + Susceptibles(scenario).groups[strata.state]
    hosts = scenario.initial * ~strata.within(scenario.disease.reservoirs)
    cases, people = np.bincount(group, hosts * strata.infected), np.bincount(group, hosts)
    if ((cases > 1) & (cases > 0.02 * people)).any():
        notes.append(
            "The initial cases are over 2% of a city, or of their group in it, and the branching "
            "process takes them to be too few to use up its susceptibles."
        )
    return Branching(
        scenario=scenario,
        notes=tuple(notes),
        generation=generation,
        outbreak=outbreak,
        _equation=equation,
    )


def extinction_probability(scenario: ScenarioLike) -> float:
    """Return the chance that the initial cases die out, by the branching process at the DFE.

    Raises `ScenarioError` for rates that change with time and for interventions. Warns with
    `TheoryWarning` of imports, of no cases or many, and of a start that is far from the DFE.
    `odecheck.extinction.branching` gives more.

    Args:
        scenario: The model.

    Returns:
        The chance that there is no major outbreak.
    """
    scenario = as_scenario(scenario)
    process = branching(scenario)
    no_case = not scenario.initial[scenario.strata.infected].any()
    doubt = "There is no case at time 0, so none can spread." if no_case else process.start_warning
    for note in filter(None, [*process.notes, doubt]):
        warn(scenario, note)
    return process.probability()
