"""A scenario's equilibria, disease-free and endemic, and their stability."""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from abm import Scenario, ScenarioError
from abm.results.result import Result
from abm.scenario.arguments import ScenarioLike, as_scenario
from odecheck.endemic.continuation import FEW, Curve, Lost, Point
from odecheck.endemic.stability import Pinned
from odecheck.ode.meanfield import MeanField
from odecheck.ode.steady import without_tallies
from odecheck.ode.support import Support
from odecheck.reproduction.disease_free import city_table, disease_free_state
from odecheck.reproduction.linearisation import NextGeneration
from odecheck.reproduction.susceptibles import NoEquilibrium, without_cases
from odecheck.scope import warn_of_interventions, warn_of_noise, warn_of_susceptibility

if TYPE_CHECKING:
    import pandas as pd

_FACTORS = 1e-4, 100.0  # on transmission, between which the endemic curve is followed
_OWN = math.log(_FACTORS[0]) / math.log(_FACTORS[0] / _FACTORS[1])  # where the factor is 1


class EquilibriumWarning(UserWarning):
    """An endemic state is stable although R0 < 1, or the list may be incomplete."""


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Result):
    """A state at which the ODE rests.

    `stable` is judged with conserved totals taken out, by the sign of the real part of
    `eigenvalue`. With `continuum`, it is one of a family of equilibria next to each other, and
    stable means that a small outbreak or push ends at a neighbour.
    """

    by_stratum: np.ndarray
    cases: float
    stable: bool
    eigenvalue: complex
    continuum: bool

    @property
    def endemic(self) -> bool:
        """Whether it holds infection. `cases` counts only that in people."""
        return bool(self.by_stratum[self.scenario.strata.infected].any())

    @property
    def kind(self) -> str:
        """Either `disease-free` or `endemic`."""
        return "endemic" if self.endemic else "disease-free"

    @property
    def counts(self) -> np.ndarray:
        """People [city, state], by where they are."""
        return self.scenario.strata.by_location(self.by_stratum)

    def _table(self) -> "pd.DataFrame":
        return city_table(self.scenario, self.counts)

    def _heading(self) -> str:
        return (
            f"{'Stable' if self.stable else 'Unstable'} {self.kind} equilibrium"
            + f" with {self.cases:,.6g} cases" * self.endemic
            + ", one of a continuum" * self.continuum
        )


def require_constant(equations: MeanField) -> None:
    """Refuse rates that change with time."""
    if equations.timed:
        raise ScenarioError(
            f"{equations.scenario.source}: rates change with time, so there are no equilibria. "
            "Set the parameters that vary to constants."
        )


def judged(equations: MeanField, counts: np.ndarray, possible: np.ndarray) -> Equilibrium:
    """Return the equilibrium `counts` with its stability to changes in the `possible` strata."""
    scenario = equations.scenario
    eigenvalue, continuum = Pinned(equations, possible, counts).stability(equations, counts)
    cases = float(counts[scenario.strata.cases].sum())
    return Equilibrium(counts, cases, eigenvalue.real < 0, eigenvalue, continuum, scenario=scenario)


def tidied(scenario: Scenario, counts: np.ndarray) -> np.ndarray:
    """Return `counts` without rounding errors and the continuation's trace of cases."""
    strata = scenario.strata
    people = np.bincount(strata.residence, counts * strata.people)[strata.residence]
    return np.where(counts > 1e-3 * FEW * np.maximum(people, 1.0), counts, 0.0)


def curve_for(equations: MeanField, start: np.ndarray, support: Support, kept: np.ndarray) -> Curve:
    """Return the curve along which all transmission is multiplied by a rising factor.

    Infected births are left as they are, since more of them would upset a balance with deaths.
    """
    caught = equations.infection & (equations.source >= 0) & ~equations.from_case

    def scaled(position: float) -> tuple[MeanField, np.ndarray]:
        factor = (_FACTORS[1] / _FACTORS[0]) ** (position - _OWN)
        return equations.weighted(np.where(caught, factor, 1.0)), start

    return Curve(scaled, support, kept)


class Search:
    """The equilibria of some equations, and `notes` on what the list does not show.

    Endemic states are found by raising transmission until infection is surely endemic, then
    following that state back down, round any folds, and noting each pass of the true value.
    """

    def __init__(self, equations: MeanField, start: np.ndarray | None = None) -> None:
        require_constant(equations)
        self._field, self._scenario = without_tallies(equations), equations.scenario
        initial = self._scenario.initial if start is None else start
        self._start = without_cases(self._scenario, initial, equations)
        self.support = Support(equations, self._start)
        self.notes: list[str] = []
        self.r0, self.bistable = math.nan, False
        self._deserted = False

    def disease_free(self) -> list[Equilibrium]:
        """Return the DFE in a list, which is empty if there is none."""
        scenario, healthy = self._scenario, ~self._scenario.strata.infected
        try:
            counts = disease_free_state(self._field, self._start)
        except NoEquilibrium:
            self.notes.append(
                "Without the disease the population does not settle: there is no DFE."
            )
            return []
        theory = NextGeneration(scenario, self._field, counts) if scenario.infected else None
        if theory and theory.imports:
            self.r0 = theory.r0
            self.notes.append("Cases are imported, so no state is free of the disease.")
            return []
        # Totals are those of the whole model: a closed SIR rests at any split of S and R.
        pinned = Pinned(self._field, self.support.possible, counts)
        pinned.index = np.flatnonzero(self.support.possible & healthy)
        eigenvalue, continuum = pinned.stability(self._field.without_infection(), counts)
        stable = eigenvalue.real < 0
        if theory:
            self.r0, stable = theory.r0, stable and theory.r0 < 1
            eigenvalue = complex(theory.growth_rate) if eigenvalue.real < 0 else eigenvalue
        return [Equilibrium(counts, 0.0, stable, eigenvalue, continuum, scenario=scenario)]

    def roots(self, cases: np.ndarray) -> list[tuple[Curve, np.ndarray]]:
        """Return the distinct endemic points with cases in that mask, each with its curve."""
        return [root for kept in self.support.faces(cases) for root in self._within(kept)]

    def _within(self, kept: np.ndarray) -> list[tuple[Curve, np.ndarray]]:
        curve = curve_for(self._field, self._start, self.support, kept)
        found: list[np.ndarray] = []
        for at in self._candidates(curve):
            if curve.endemic(at) and not any(np.abs(at - other).max() < 1e-5 for other in found):
                found.append(at)
        return [(curve, at) for at in found]

    def _candidates(self, curve: Curve) -> Iterator[np.ndarray]:
        if (direct := curve.seed(_OWN, 0.3)) is not None:
            yield direct
        top = curve.seed(1.0, 0.3)
        if top is not None and curve.endemic(top) and not curve.deserted(top):
            yield from self._crossings(curve, top, -1.0)
        elif direct is None or curve.deserted(direct):
            if (lower := _survivable(curve, self.r0)) is not None:
                yield from self._crossings(curve, lower, 1.0)
            elif direct is None and top is None:
                self._incomplete()

    def _crossings(self, curve: Curve, start: np.ndarray, direction: float) -> Iterator[np.ndarray]:
        """Yield the points at which the curve from `start` passes the true transmission."""
        try:
            for first, second in pairwise(curve.follow(start, direction)):
                if (first.at[-1] > _OWN) != (second.at[-1] > _OWN):
                    crossing = curve.locate(first, second, _past_own)
                    yield np.append(crossing.at[:-1], _OWN)
                if curve.deserted(second.at):
                    self._deserted |= bool(second.at[-1] < _OWN)
                    return
        except (Lost, np.linalg.LinAlgError):
            self._incomplete()

    def _incomplete(self) -> None:
        note = "The search for endemic states could not be finished, so some may be missing."
        self.notes += [note] * (note not in self.notes)

    def endemic(self) -> list[Equilibrium]:
        """Return the endemic equilibria, fewest cases first."""
        found: list[Equilibrium] = []
        for cases in self.support.choices() if self._scenario.infected else ():
            for curve, at in self.roots(cases):
                polished = curve.solved(at)
                counts = tidied(self._scenario, curve.counts(at if polished is None else polished))
                known = any(
                    np.allclose(counts, e.by_stratum, 1e-5, FEW * counts.sum()) for e in found
                )
                if known or not self._rests(counts):
                    continue
                with suppress(np.linalg.LinAlgError):
                    state = judged(self._field, counts, self.support.possible)
                    if not (state.continuum and any(other.continuum for other in found)):
                        found.append(state)
        if not self.support.complete:
            self.notes.append(
                "Many places or strains can keep an infection to themselves. Equilibria in which "
                "only some of them have it are not all listed."
            )
        return sorted(found, key=lambda state: state.cases)

    def _rests(self, counts: np.ndarray) -> bool:
        """Check a state against the equations as written, with no trace and no pinned totals."""
        equations, flows = self._field, self._field.flows(counts)
        gross = abs(equations.stoichiometry) @ np.abs(flows)
        slack = 1e-7 * gross + FEW * max(gross.max(), counts.sum() / self._scenario.duration)
        balanced = (np.abs(equations.stoichiometry @ flows) <= slack).all()
        return bool(balanced) and not len(equations.faults(counts))

    def everything(self) -> list[Equilibrium]:
        """Return the DFE and then the endemic states, adding to `notes`."""
        free, endemic = self.disease_free(), self.endemic()
        self.bistable = bool(free) and self.r0 < 1 and any(state.stable for state in endemic)
        if self._deserted and not endemic:
            self.notes.append("No state is endemic, as the infection wipes out the population.")
        elif self.r0 > 1.001 and not endemic and any(not state.continuum for state in free):
            self.notes.append(
                "R0 is above 1, yet no endemic state was found. Solve the ODE to see whether one "
                "is missing, or the infection wipes out the population."
            )
        apart = [state.stable for state in free + endemic if not state.continuum]
        if apart.count(True) > apart.count(False) + 1:
            self.notes.append(
                "No unstable equilibrium was found between some of the stable ones, so one may be "
                "missing."
            )
        if self.bistable:
            self.notes.insert(
                0,
                f"R0 = {self.r0:.5g} is below 1, yet an endemic state is stable: a large enough "
                "outbreak persists, so bringing R0 below 1 is not enough.",
            )
        return free + endemic


def _survivable(curve: Curve, r0: float) -> np.ndarray | None:
    """Return an endemic point, between too little transmission and so much that nobody is left."""
    for power in (0.7, 0.97) if 1 < r0 < 1 / _FACTORS[0] else ():
        at = curve.seed(_OWN * (1 + power * math.log(r0) / math.log(_FACTORS[0])), 0.01)
        if at is not None and curve.endemic(at) and not curve.deserted(at):
            return at
    return None


def _past_own(point: Point) -> float:
    return point.at[-1] - _OWN


def equilibria(scenario: ScenarioLike) -> list[Equilibrium]:
    """Return the DFE and then the endemic equilibria, fewest cases first, without interventions.

    Conserved totals are those of the start. Warns with `EquilibriumWarning` when R0 < 1 and an
    endemic state is stable, when there is no DFE, and when the list may be incomplete.

    Args:
        scenario: The model, with constant rates.

    Returns:
        Each equilibrium's `counts`, `cases`, `kind`, `stable`, `eigenvalue` and `continuum`.
    """
    scenario = as_scenario(scenario)
    notes = warn_of_interventions(scenario, "each equilibrium") + warn_of_susceptibility(scenario)
    notes += warn_of_noise(scenario)
    search = Search(MeanField(scenario))
    found = search.everything()
    for note in search.notes:
        warnings.warn(note, EquilibriumWarning, stacklevel=2)
    return [replace(state, notes=(*notes, *search.notes)) for state in found]
