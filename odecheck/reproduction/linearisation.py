"""R0 by the next-generation matrix (Diekmann and Heesterbeek; van den Driessche and Watmough)."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from abm import Scenario, ScenarioError, limits
from abm.scenario import expression as ex
from odecheck.algebra.jacobian import Jacobian
from odecheck.algebra.next_generation import Generations, Linearised
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.disease_free import disease_free_state
from odecheck.reproduction.premises import TRACE, negligible, no_slope, require_premises
from odecheck.scope import require_infection


def imported(field: MeanField, counts: np.ndarray, rates: np.ndarray) -> bool:
    """Say whether infection goes on at disease-free `counts` [..., stratum], given its rates."""
    source = field.source[gains := field.infection | field.shedding]
    with np.errstate(invalid="ignore"):
        flows = np.where(source < 0, 1.0, counts[..., source]) * rates[..., gains]
    return bool((flows > negligible(field.scenario, counts)[..., None]).any())


def case_rates(field: MeanField, counts: np.ndarray, rates: np.ndarray, time: Any) -> np.ndarray:
    """Return the `rates` that apply to a lone case: the limit, where one is 0/0 without any."""
    if (undefined := ~np.isfinite(rates) & field.from_case).any():
        limit = field.rates(counts + TRACE * field.scenario.strata.infected, time)
        rates = np.where(undefined, limit, rates)
    return np.where(field.from_case, rates, 0.0)


def transmitting(field: MeanField, counts: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return the mask of aggregates through which a case can cause another.

    A case adds to N and so changes an import such as `iota / N`, but that is no offspring.
    """
    held = imported(field, counts, rates) and not _subtracts_from_everyone(field.scenario)
    return ~(field.aggregates.everyone & held)


def linearise(
    field: MeanField, counts: np.ndarray, time: float = 0.0, new: np.ndarray | None = None
) -> Linearised:
    """Return F and V over the infected strata, at the disease-free `counts`.

    `new` masks the flows that begin a generation: the infections, by default. Other gains, such as
    shedding, only carry a case's infectiousness elsewhere, and so are part of V.
    """
    scenario = field.scenario
    infected = np.flatnonzero(scenario.strata.infected)
    everyone = field.rates(counts, time)
    rates = case_rates(field, counts, everyone, time)
    moving = (sparse.diags_array(rates) @ field.ends(field.source).T).tocsr()[:, infected]
    slopes = field.flow_jacobian(counts, time, finite=False)
    tallies = slopes.tallies[:, infected]
    tallies = sparse.diags_array(1.0 * transmitting(field, counts, everyone)) @ tallies

    def entering(flows: np.ndarray) -> sparse.csr_array:
        return field.ends(np.where(flows, field.target, -1))[infected]

    def gained(flows: np.ndarray) -> Jacobian:
        return Jacobian(moving, slopes.response, slopes.nesting, tallies).combined(entering(flows))

    gains, new = field.infection | field.shedding, field.infection if new is None else new
    whole = gained(gains)
    total = whole @ np.ones(len(infected))
    if not (np.isfinite(total).all() and np.isfinite(rates).all()):
        raise no_slope(scenario)
    if min(rates.min(initial=0), total.min(initial=0)) * scenario.duration < -1e-9:
        few = 1e-6 * max(counts.mean(), 1.0)  # enough for the rate to stand out from rounding
        field.check(counts + few * scenario.strata.infected, time, "for the first cases")
    transfer = sparse.csr_array((entering(gains) - field.stoichiometry[infected]) @ moving)
    transfer.eliminate_zeros()
    if not (gains & ~new).any():
        return Linearised(whole, transfer, sparse.csr_array(transfer.shape))
    shed = gained(gains & ~new).tocsr()
    shed.eliminate_zeros()
    return Linearised(gained(new), transfer - shed, shed)


def _subtracts_from_everyone(scenario: Scenario) -> bool:
    """Say whether a rate of infection may count its cases as `N - S`."""
    return any(
        isinstance(part, ex.Call) and part.function == "-" and ex.Count(None) in ex.walk(part)
        for rule in scenario.disease.rules
        if rule.infection or rule.shedding
        for part in ex.walk(rule.rate)
    )


class NextGeneration(Generations):
    """The infected strata linearised at the DFE: `d cases / dt = (F - V) @ cases`.

    `infected` lists those strata, and numbers the rows and columns of `F` (a `Jacobian`) and `V`
    (sparse). `births` lists the strata in which new cases start, and numbers `matrix` and
    `eigenvector`. `dfe` has an entry for every stratum. Imports and interventions are left out.
    Pass `field` for other values than the scenario's, and `dfe` if it is known. `new` is as in
    `linearise`.
    """

    def __init__(
        self,
        scenario: Scenario,
        field: MeanField | None = None,
        dfe: np.ndarray | None = None,
        new: np.ndarray | None = None,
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
        super().__init__(*linearise(self.field, self.dfe, new=new))
        require_premises(self.field, self.dfe, self.lasting & self.born.any())
        self.births = self.infected[self.born]

    def require_finite(self) -> None:
        """Refuse to go on if R0 is infinite."""
        for stratum in self.infected[self.endless][:1]:
            raise ScenarioError(
                f"{self.scenario.source}: {self.scenario.strata.describe(stratum)} stay "
                "infectious for ever, so R0 is infinite. Add recovery, death or faster decay."
            )

    @cached_property
    def matrix(self) -> np.ndarray:
        """The mean new cases in each of `births` (rows) from one case in each (columns)."""
        self.require_finite()
        fix = "Use `offspring`, which needs no matrix."
        limits.require(8 * len(self.births) ** 2, limits.OUTPUT_BYTES, "bytes of matrix", fix)
        rows = np.flatnonzero(self.born)
        starts = sparse.eye_array(len(self.infected), format="csc")[:, rows]
        return self.arrivals.tocsr()[rows] @ self.exposures(starts)

    def offspring(self, cases: np.ndarray) -> np.ndarray:
        """Return the mean new cases [stratum] that `cases` [stratum] cause, in any stage."""
        self.require_finite()
        new = np.zeros(cases.shape)
        new[self.infected] = self.F @ self.sojourn(cases[self.infected])
        return new

    @property
    def eigenvector(self) -> np.ndarray:
        """The shares of a generation in each of `births`, once it grows by R0."""
        self.require_finite()
        return self.generation[self.born]

    @cached_property
    def imports(self) -> bool:
        """Whether infection goes on with no case present."""
        return imported(self.field, self.dfe, self.field.rates(self.dfe))
