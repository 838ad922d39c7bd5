"""R0 by the next-generation matrix (Diekmann and Heesterbeek; van den Driessche and Watmough)."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from abm import Scenario, ScenarioError, limits
from abm.scenario import expression as ex
from odecheck import spectrum
from odecheck.disease_free import disease_free_state
from odecheck.jacobian import Factors, Jacobian
from odecheck.meanfield import MeanField
from odecheck.steady import links, reachable

_LARGEST_CORE = 2500
_COLUMNS = 64


def require_infection(scenario: Scenario) -> None:
    """Refuse a scenario that has no infected state."""
    if not scenario.infected:
        raise ScenarioError(
            f"{scenario.source}: no state is infected, so there is no R0. "
            "List the infected states in disease.infected."
        )


def imported(field: MeanField, counts: np.ndarray, time: float = 0.0) -> np.ndarray:
    """Say whether infection goes on at the disease-free `counts` [..., stratum]."""
    rounding = 1e-13 * counts.sum(axis=-1) / field.scenario.duration
    return field.flows(counts, time)[..., field.infection].sum(axis=-1) > rounding


def case_rates(field: MeanField, counts: np.ndarray, time: float = 0.0) -> np.ndarray:
    """Return each flow's rate for a lone case: its limit, where it is 0/0 without any."""
    rates = field.rates(counts, time)
    if (undefined := ~np.isfinite(rates)).any():
        limit = field.rates(counts + 1e-100 * field.scenario.strata.infected, time)
        rates = np.where(undefined, limit, rates)
    return np.where(field.from_case, rates, 0.0)


def linearise(
    field: MeanField, counts: np.ndarray, time: float = 0.0
) -> tuple[Jacobian, sparse.csr_array]:
    """Return F and V over the infected strata, at the disease-free `counts`."""
    scenario = field.scenario
    infected = np.flatnonzero(scenario.strata.infected)
    rates = case_rates(field, counts, time)
    entering = field.ends(np.where(field.infection, field.target, -1))[infected]
    moving = (sparse.diags_array(rates) @ field.ends(field.source).T).tocsr()[:, infected]
    slopes = field.flow_jacobian(counts, time, finite=False)
    tallies = slopes.tallies[:, infected]
    if imported(field, counts, time) and not _subtracts_from_everyone(scenario):
        # A case adds to N and so changes an import such as `iota / N`, but that is no offspring.
        tallies = sparse.diags_array(1.0 * ~field.aggregates.everyone) @ tallies
    new = Jacobian(entering @ moving, entering @ slopes.response, slopes.nesting, tallies)
    transfer = sparse.csr_array((entering - field.stoichiometry[infected]) @ moving)
    transfer.eliminate_zeros()
    ones = np.ones(len(infected))
    if not (np.isfinite(new @ ones).all() and np.isfinite(rates).all()):
        raise ScenarioError(
            f"{scenario.source}: a rate has no finite slope as the cases go to 0, as with sqrt(I) "
            "or I ^ 0.97, so R0 is not defined. Make infection proportional to cases near 0."
        )
    negative = rates.min(initial=0) * scenario.duration < -1e-9
    if negative or (new @ ones).min(initial=0) * scenario.duration < -1e-9:
        field.check(counts + 1e-6 * scenario.strata.infected, time, "for the first cases")
    return new, transfer


def _subtracts_from_everyone(scenario: Scenario) -> bool:
    """Say whether a rate of infection may count its cases as `N - S`."""
    return any(
        isinstance(part, ex.Call) and part.function == "-" and ex.Count(None) in ex.walk(part)
        for rule in scenario.disease.rules
        if rule.infection
        for part in ex.walk(rule.rate)
    )


class NextGeneration:
    """The infected strata linearised at the DFE: `d cases / dt = (F - V) @ cases`.

    `infected` lists those strata, and numbers the rows and columns of `F` (a `Jacobian`) and `V`
    (sparse). `births` lists the strata in which new cases start, and numbers `matrix` and
    `eigenvector`. `dfe` has an entry for every stratum. Imports and interventions are left out.
    Pass `field` for other values than the scenario's, and `dfe` if it is known.
    """

    def __init__(
        self, scenario: Scenario, field: MeanField | None = None, dfe: np.ndarray | None = None
    ) -> None:
        require_infection(scenario)
        self.scenario, self.field = scenario, field or MeanField(scenario)
        if self.field.timed:
            raise ScenarioError(
                f"{scenario.source}: rates change with time, so the constant-rate R0 does not "
                "apply. Set the parameters that vary to constants."
            )
        self.dfe = disease_free_state(self.field) if dfe is None else dfe
        self.infected = np.flatnonzero(scenario.strata.infected)
        self.F, self.V = linearise(self.field, self.dfe)
        self._born = (abs(self.F.direct).sum(axis=1) + abs(self.F.response).sum(axis=1)) > 0
        self.births = self.infected[self._born]
        self._classify()

    def _classify(self) -> None:
        """Find the strata that new cases reach, and those in which they would stay for ever."""
        field, size = self.field, len(self.infected)
        target, source = self.V.nonzero()
        self._edges = source, target
        count, label = connected_components(links(source, target, size), connection="strong")
        position = np.append(np.cumsum(self.scenario.strata.infected) - 1, -1)
        ends = field.infection | (field.target < 0) | ~self.scenario.strata.infected[field.target]
        exits = position[field.source[ends & (case_rates(field, self.dfe) > 0)]]
        left = np.zeros(count, dtype=bool)
        left[label[np.append(exits, source[label[source] != label[target]])]] = True
        self._reached = reachable(source, target, self._born)
        self._passing = np.flatnonzero(left[label])
        infectious = self.F.T @ np.ones(size) > 0
        self.endless = self.infected[~left[label] & self._reached & infectious]

    @cached_property
    def _factors(self) -> Factors:
        return Factors(self.V[self._passing][:, self._passing])

    def sojourn(self, cases: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return `inverse(V) @ cases`: the time that they will spend in each infected stratum.

        Strata that are never left get 0; those in `endless` are infectious and make R0 infinite.
        """
        time = np.zeros(cases.shape)
        if len(self._passing):
            time[self._passing] = self._factors(cases[self._passing], transposed)
        return time

    @cached_property
    def arrivals(self) -> sparse.csc_array:
        """The left factor [infected, kind] of F: where each kind of exposure puts new cases.

        There is a kind for each aggregate that infection responds to, so seldom more than one for
        each city, and one for each stratum that cases are born into as a case dies.
        """
        born = sparse.eye_array(len(self.infected), format="csc")[:, self._kinds[1]]
        return sparse.hstack([self.F.response[:, self._kinds[0]], born], format="csc")

    @cached_property
    def _kinds(self) -> tuple[np.ndarray, np.ndarray]:
        sensed = abs(self.F.aggregated(np.linspace(1, 2, len(self.infected)))) > 0
        used = np.flatnonzero((abs(self.F.response).sum(axis=0) > 0) & sensed)
        return used, np.flatnonzero(abs(self.F.direct).sum(axis=1))

    def exposure(self, cases: np.ndarray) -> np.ndarray:
        """Return the exposure of each kind that new `cases` [infected, ...] give in their lives."""
        time = self.sojourn(cases)
        used, born = self._kinds
        return np.concatenate([self.F.aggregated(time)[used], (self.F.direct @ time)[born]])

    def _exposure_transposed(self, weights: np.ndarray) -> np.ndarray:
        used, born = self._kinds
        pick = sparse.eye_array(self.F.nesting.shape[0], format="csr")[used]
        through = replace(self.F, direct=sparse.csr_array((len(used), self.F.shape[1])))
        sensed = replace(through, response=pick).T @ weights[: len(used)]
        return self.sojourn(sensed + self.F.direct[born].T @ weights[len(used) :], transposed=True)

    def exposures(self, cases: sparse.csc_array) -> np.ndarray:
        """Return `exposure` for each column of a sparse matrix, a few columns at a time."""
        blocks = (cases[:, at : at + _COLUMNS] for at in range(0, cases.shape[1], _COLUMNS))
        empty = np.zeros((self.arrivals.shape[1], 0))
        return np.hstack([empty, *(self.exposure(block.toarray()) for block in blocks)])

    @cached_property
    def _core(self) -> np.ndarray | None:
        """The matrix [kind, kind], which has the non-zero eigenvalues of `matrix`."""
        return self.exposures(self.arrivals) if self.arrivals.shape[1] <= _LARGEST_CORE else None

    @cached_property
    def _leading(self) -> tuple[float, np.ndarray]:
        return spectrum.leading(lambda v: self.exposure(self.arrivals @ v), self.arrivals.shape[1])

    @cached_property
    def roots(self) -> np.ndarray:
        """The reproduction numbers of the groups that infect each other, largest first."""
        if self._core is None:
            return np.array([self._leading[0]])
        return np.sort(spectrum.class_roots(self._core))[::-1]

    @cached_property
    def r0(self) -> float:
        """The spectral radius of `matrix`; infinite if some cases stay infectious for ever."""
        return np.inf if len(self.endless) else float(self.roots.max(initial=0.0))

    def _require_finite(self) -> None:
        if len(self.endless):
            raise ScenarioError(
                f"{self.scenario.source}: {self.scenario.strata.describe(self.endless[0])} stay "
                "infectious for ever, so R0 is infinite. Add recovery or death."
            )

    @cached_property
    def matrix(self) -> np.ndarray:
        """The mean new cases in each of `births` (rows) from one case in each (columns)."""
        self._require_finite()
        fix = "Use `offspring`, which needs no matrix."
        limits.require(8 * len(self.births) ** 2, limits.OUTPUT_BYTES, "bytes of matrix", fix)
        starts = sparse.eye_array(len(self.infected), format="csc")[:, np.flatnonzero(self._born)]
        return self.arrivals.tocsr()[np.flatnonzero(self._born)] @ self.exposures(starts)

    def offspring(self, cases: np.ndarray) -> np.ndarray:
        """Return the mean new cases [stratum] that `cases` [stratum] cause, in any stage."""
        self._require_finite()
        new = np.zeros(cases.shape)
        new[self.infected] = self.F @ self.sojourn(cases[self.infected])
        return new

    @cached_property
    def eigenvector(self) -> np.ndarray:
        """The shares of a generation in each of `births`, once it grows by R0."""
        self._require_finite()
        core = self._core
        kinds = self._leading[1] if core is None else spectrum.perron_vector(core, self.r0)
        shares = np.abs(self.arrivals @ kinds)[self._born]
        return shares / shares.sum() if shares.any() else np.ones(len(shares)) / max(len(shares), 1)

    @cached_property
    def reproductive_value(self) -> np.ndarray:
        """The left eigenvector of `F @ inverse(V)`, over `infected`, up to a factor."""
        self._require_finite()
        if self._core is None:
            _, kinds = spectrum.leading(
                lambda v: self.arrivals.T @ self._exposure_transposed(v), self.arrivals.shape[1]
            )
        else:
            kinds = spectrum.perron_vector(self._core.T, self.r0)
        return self._exposure_transposed(kinds)

    @cached_property
    def growth_rate(self) -> float:
        """The leading eigenvalue of `F - V`, over the strata that new cases pass through."""
        lasting = reachable(*self._edges[::-1], np.isin(self.infected, self.endless))
        lasting[self._passing] = True
        index = np.flatnonzero(lasting & self._reached if self._born.any() else lasting)
        if not len(index):
            return 0.0
        block = replace(self.F, direct=self.F.direct - self.V).block(index, index)
        if len(index) <= spectrum.SMALL:
            return float(spectrum.class_roots(block.toarray()).max())
        # No eigenvalue's real part is above the largest column sum, so from just past that the
        # nearest is the one sought.
        spread = float(self.V.diagonal().max()) or 1.0
        shift = float((block.T @ np.ones(len(index))).max()) + 1e-6 * spread
        return shift - 1 / spectrum.leading(block.solver(shift), len(index))[0]

    @cached_property
    def imports(self) -> bool:
        """Whether infection goes on with no case present."""
        return bool(imported(self.field, self.dfe))
