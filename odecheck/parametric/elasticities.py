"""Elasticities of R0 and of equilibria: the percentage change for 1% more of a parameter."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from abm import Scenario, ScenarioError
from abm.errors import unknown
from abm.progress import Progress
from abm.results.result import labelled
from abm.scenario.arguments import ScenarioLike, as_scenario
from odecheck.endemic.equilibrium import Equilibrium, Search
from odecheck.endemic.stability import Pinned
from odecheck.ode.meanfield import MeanField
from odecheck.ode.steady import without_tallies
from odecheck.ode.support import Support
from odecheck.parametric.variation import Variation, shares_follow_population
from odecheck.reproduction.disease_free import disease_free_state
from odecheck.reproduction.invasion import invasion
from odecheck.reproduction.linearisation import NextGeneration, linearise
from odecheck.reproduction.susceptibles import without_cases
from odecheck.scope import warn_of_interventions, warn_of_noise, warn_of_susceptibility

if TYPE_CHECKING:
    import pandas as pd

_STEP = 1e-5
# Multiples of the step, and their weights: central, then for a parameter at a limit of its range.
_CENTRAL = {-1: -0.5, 1: 0.5}
_UP, _DOWN = {0: -1.5, 1: 2.0, 2: -0.5}, {0: 1.5, -1: -2.0, -2: 0.5}


def parameter_keys(scenario: Scenario, by_city: bool = True) -> list[str]:
    """Return each parameter that has an effect, and then each as `CITY.NAME`."""
    names = [name for name in scenario.parameters.names.parameters if name in scenario.used]
    held = scenario.listed_start or shares_follow_population(scenario)
    names = [name for name in names if name != "population" or not held]
    cities = scenario.cities if by_city else ()
    return names + [f"{city}.{name}" for name in names for city in cities]


class _Nudges:
    """The equations and the start, with one parameter a little larger or smaller."""

    def __init__(self, field: MeanField, key: str) -> None:
        scenario, self._key = field.scenario, key
        self.variation = Variation(scenario, [key], field)
        if scenario.locate(key)[0].startswith("initial."):
            raise ScenarioError(f"{key} is not a parameter, so it has no elasticity. Leave it out.")
        self._known: dict[float, tuple[MeanField, np.ndarray]] = {}
        self._rounding = 0.0
        if self.variation.moves_start:
            self._rounding = self.variation.own_start - self._at(0.0)[1]

    def _at(self, change: float) -> tuple[MeanField, np.ndarray]:
        if change not in self._known:
            self._known[change] = self.variation.at({self._key: 1 + change}, multiply=True)
        return self._known[change]

    def slope(
        self,
        quantity: Callable[[MeanField, np.ndarray, float], Any],
        step: float = _STEP,
        stencils: Iterable[dict[int, float]] = (_CENTRAL, _DOWN, _UP),
    ) -> Any:
        """Differentiate `quantity(field, start, change)`; NaN if no change is possible."""
        for stencil in stencils:
            with suppress(ScenarioError):
                total = 0.0
                for multiple, weight in stencil.items():
                    field, start = self._at(multiple * step)
                    total += weight * quantity(field, start + self._rounding, multiple * step)
                return total / step
        return np.nan


class _Response:
    """How an equilibrium moves with a parameter, by the implicit function theorem."""

    def __init__(self, field: MeanField, counts: np.ndarray, used: np.ndarray, free: bool) -> None:
        self._counts, self._free = counts, free
        start = without_cases(field.scenario, field.scenario.initial, field)
        field = field.without_infection() if free else field
        self._pinned = pinned = Pinned(field, used, counts)
        # People who pass through strata outside the totals decide how much those end up with.
        self.isolated = np.allclose(pinned.totals.of(start), pinned.totals.of(counts), 1e-9, 0)
        self.isolated = self.isolated and not pinned.stability(field, counts).continuum
        if self.isolated:
            self._solve = pinned.jacobian(field, counts).solver()
            self._gross = pinned.totals.of(abs(field.stoichiometry) @ np.abs(field.flows(counts)))

    def slope(self, nudges: _Nudges) -> np.ndarray:
        """Return the change in each stratum; NaN if the parameter upsets a balance of births."""
        pinned, slope = self._pinned, np.zeros(len(self._counts))
        if self._free and not nudges.variation.moves_dfe:
            return slope

        def afresh() -> np.ndarray:
            if not self._free:
                return slope + np.nan
            return slope + nudges.slope(
                lambda field, start, _: disease_free_state(field, start), 1e-4
            )

        if not self.isolated:
            return afresh()

        def push(field: MeanField, start: np.ndarray, _: float) -> np.ndarray:
            flows = field.flows(self._counts)
            change = field.stoichiometry @ np.where(
                (field.infection | field.shedding) & self._free, 0.0, flows
            )
            return np.array([change, pinned.pull @ pinned.totals.of(start)])

        change, pull = np.zeros((2, len(slope))) + nudges.slope(push)
        if np.delete(change, pinned.index).any():  # people would enter a stratum that had none
            return afresh()
        if not (np.abs(pinned.totals.of(change)) <= 1e-9 * self._gross).all():
            return slope + np.nan
        slope[pinned.index] = self._solve((change + pull)[pinned.index])
        return slope


def _dfe_response(field: MeanField, counts: np.ndarray) -> _Response:
    healthy = field.without_infection()
    start = without_cases(field.scenario, field.scenario.initial, field)
    return _Response(field, counts, Support(healthy, start).possible, free=True)


class Elasticities:
    """The elasticities of one quantity, a parameter at a time, and `notes` on them."""

    def __init__(self, scenario: Scenario, of: "str | Equilibrium") -> None:
        self._scenario, self._field = scenario, without_tallies(MeanField(scenario))
        self.notes: list[str] = []
        self.find: Callable[[_Nudges], Any]
        if isinstance(of, Equilibrium) and of.scenario != scenario:
            raise ScenarioError("the equilibrium belongs to another scenario. Pass that one.")
        if of == "r0":
            self._prepare_r0()
        elif of == "dfe" or (isinstance(of, Equilibrium) and not of.endemic):
            self._counts = disease_free_state(self._field)
            self._response, self.find = _dfe_response(self._field, self._counts), self._of_counts
        elif of == "endemic" or isinstance(of, Equilibrium):
            self._prepare_endemic(of if isinstance(of, Equilibrium) else None)
        else:
            raise unknown("quantity", str(of), ("r0", "dfe", "endemic"))

    def _prepare_r0(self) -> None:
        self._theory = theory = invasion(self._field)
        if theory.r0 in (0.0, np.inf):
            raise ScenarioError(
                f"{self._scenario.source}: R0 is {theory.r0:g}, so it has no elasticities. "
                "Choose values at which it is finite and more than 0."
            )
        if not isinstance(theory, NextGeneration):
            self.find = lambda nudges: self._afresh(nudges, 1e-3, (_CENTRAL, _DOWN, _UP))
        elif len(theory.roots) > 1 and theory.roots[1] > (1 - 1e-7) * theory.r0:
            self.find = lambda nudges: self._afresh(nudges, _STEP, (_UP,))
            self.notes.append(
                "Places that do not infect each other share the largest R0, so raising and "
                "lowering a parameter differ. These elasticities are for raising it."
            )
        else:
            self._response, self.find = _dfe_response(self._field, theory.dfe), self._of_r0

    def _afresh(self, nudges: _Nudges, step: float, stencils: Any) -> float:
        slope = nudges.slope(lambda field, start, _: invasion(field, start).r0, step, stencils)
        return slope / self._theory.r0

    def _of_r0(self, nudges: _Nudges) -> float:
        """Perturb the eigenvalue to first order: only F, V and the DFE need differentiating."""
        theory = self._theory
        assert isinstance(theory, NextGeneration)
        moved = self._response.slope(nudges)
        value, time = theory.reproductive_value, theory.sojourn(theory.generation)

        def balance(field: MeanField, _: np.ndarray, change: float) -> float:
            new, transfer, _ = linearise(field, theory.dfe + change * moved)
            return value @ (new @ time / theory.r0 - transfer @ time)

        return (
            nudges.slope(balance) / (value @ theory.generation)
            if np.isfinite(moved).all()
            else np.nan
        )

    def _prepare_endemic(self, state: Equilibrium | None) -> None:
        search = Search(self._field)
        if state is None:
            found = search.endemic()
            if not found:
                raise ScenarioError(
                    f"{self._scenario.source}: there is no endemic equilibrium, so it has no "
                    "elasticities. Choose values at which the infection persists."
                )
            state = max(found, key=lambda state: (state.stable, state.cases))
            if len(found) > 1 or not state.stable:
                self.notes.append(
                    f"These are for the {'stable' if state.stable else 'unstable'} endemic state "
                    f"with {state.cases:.6g} cases, of {len(found)} found."
                )
        self._counts, self.find = state.by_stratum, self._of_counts
        self._response = _Response(self._field, self._counts, search.support.possible, free=False)
        if not self._response.isolated:
            raise ScenarioError(
                f"{self._scenario.source}: the endemic state depends on the way there, so it has "
                "no elasticities. Compare solutions of the ODE instead."
            )

    def _of_counts(self, nudges: _Nudges) -> np.ndarray:
        by_city = self._scenario.strata.by_location
        slope, counts = by_city(self._response.slope(nudges)), by_city(self._counts)
        return (slope / np.where(counts > 0, counts, np.nan)).ravel()

    def each(self, keys: list[str], progress: Progress | None) -> Iterator[Any]:
        """Yield the elasticity to each key, less the noise of differencing."""
        for done, key in enumerate(keys, 1):
            found = self.find(_Nudges(self._field, key))
            yield np.where(np.abs(found) < 1e-9, 0.0, found)[()]
            if progress:
                progress(done, len(keys))


def sensitivity(
    scenario: ScenarioLike,
    of: "str | Equilibrium" = "r0",
    parameters: Iterable[str] | None = None,
    progress: Progress | None = None,
) -> "pd.Series | pd.DataFrame":
    """Return elasticities: the percentage change in a quantity for 1% more of each parameter.

    Args:
        scenario: The model.
        of: `"r0"`, `"dfe"`, `"endemic"`, or one of `equilibria`.
        parameters: By default every `NAME`, changed in all cities at once, and every `CITY.NAME`.
        progress: Called now and then with the work done and its total.

    Returns:
        A Series for R0, or else a table with a column for each city and state. An entry is NaN
        where a count is 0, or where any change in the parameter leaves no equilibrium.
        `attrs["notes"]` holds any caveats.
    """
    import pandas as pd

    scenario = as_scenario(scenario)
    notes = warn_of_interventions(scenario, "each elasticity")
    notes += warn_of_noise(scenario)
    if of not in ("r0", "dfe"):
        notes += warn_of_susceptibility(scenario)
    named = [parameters] if isinstance(parameters, str) else parameters
    keys = parameter_keys(scenario) if named is None else list(named)
    work = Elasticities(scenario, of)
    rows, index = list(work.each(keys, progress)), pd.Index(keys, name="parameter")
    if of == "r0":
        table = pd.Series(rows, index, float, name="elasticity")
    else:
        columns = pd.MultiIndex.from_product(
            [scenario.cities, scenario.states], names=["city", "state"]
        )
        table = pd.DataFrame(rows, index, columns)
    return labelled(table, scenario, (*notes, *work.notes))
