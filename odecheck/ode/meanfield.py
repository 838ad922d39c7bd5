"""The mean-field equations of a scenario, derived from its expressions."""

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from abm import Scenario
from abm.errors import RateError
from abm.scenario import expression as ex
from abm.scenario.parameters import AXES, Values
from odecheck.algebra.jacobian import Jacobian
from odecheck.ode.aggregates import Entries, spread
from odecheck.ode.flows import Flows
from odecheck.ode.tape import Loaded, Tape

_DENSE_CELLS = 100_000


class Slopes(NamedTuple):
    """Each flow's rate, and the derivatives of flows and of sums by the aggregates."""

    rates: np.ndarray
    response: list[Entries]
    nesting: list[Entries]


class MeanField:
    """The ODE `dx/dt = stoichiometry @ flows(x, t)`, with x the people in each stratum.

    `source`, `target`, `transition` (each -1 for none), `infection` and `city` have an entry a
    flow. It is `timed` if a rate in use changes with time.

    Interventions are not applied: pass the `values` that hold. With `isolated`, nobody
    travels or mixes with another city. `rates`, `flows`, `derivative` and `slopes` also take x
    as [batch, stratum], which they need if `values` is a batch, and then t as [batch, 1].
    """

    def __init__(
        self, scenario: Scenario, values: Values | None = None, *, isolated: bool = False
    ) -> None:
        self.scenario, self.size = scenario, scenario.strata.size
        self.table = table = Flows(scenario, isolated)
        self.source, self.target, self.city = table.source, table.target, table.city
        self.transition, self.infection = table.transition, table.infection
        self.reported, self.shedding = table.reported, table.shedding
        self.groups, self.aggregates = table.groups, table.aggregates
        self._births = np.flatnonzero(self.source < 0)
        self.weight, self.switches = table.weight, table.switches
        self.held: np.ndarray | None = None
        self.stoichiometry = self.ends(self.target) - self.ends(self.source)
        self._bind(scenario.values if values is None else values)

    def _bind(self, values: Values) -> None:
        self.values, self._sums = values, self.aggregates.bind(values)
        self._bound = [(group, group.formula.bind(values)) for group in self.groups]
        batch = np.broadcast_shapes(*{array.shape[: -len(AXES)] for array in values.values()})
        self._constant = np.zeros((*batch, len(self.source)), order="F")  # a flow's batch is whole
        for group, bound in self._bound:
            if group.formula.constant:
                self._constant[..., group.span] = bound[-1]
        self._weigh(self.weight)
        self._loaded: list[tuple[Tape, Loaded]] = []  # shared with the copies at the same values

    def _taped(self, x: np.ndarray, t: Any) -> tuple[Tape, Loaded] | None:
        """Return the table's tape at these values, if it serves for `x` and `t`."""
        single = x.ndim == self._constant.ndim == 1 and isinstance(t, float | int)
        if not (single and self._varying and self.groups is self.table.groups):
            return None
        if not self._loaded and (tape := self.table.tape):
            self._loaded.append((tape, tape.load(self._sums, [bound for _, bound in self._bound])))
        return self._loaded[0] if self._loaded else None

    def _weigh(self, weight: np.ndarray) -> None:
        self.weight, self._off = weight, np.flatnonzero(weight == 0)
        with np.errstate(invalid="ignore"):  # `_rates` sets the flows that are off to 0
            self._fixed = self._constant * weight
        self._varying = [
            (group, bound)
            for group, bound in self._bound
            if not group.formula.constant and weight[group.span].any()
        ]
        self.timed = any(group.formula.timed for group, _ in self._varying)

    def with_values(self, values: Values) -> "MeanField":
        """Return the same equations at other values, which is quicker than deriving them."""
        field = copy.copy(self)
        field._bind(values)
        return field

    def holding(self) -> "MeanField":
        """Return the equations with their switches at the values in `held`, once that is set."""
        field, table = copy.copy(self), self.table.holding
        field.groups, field.aggregates = table.groups, table.aggregates
        field._bind(self.values)
        return field

    def weighted(self, factors: np.ndarray) -> "MeanField":
        """Return the equations with each flow multiplied by its factor."""
        field = copy.copy(self)
        field._weigh(self.weight * factors)
        return field

    def without(self, flows: np.ndarray) -> "MeanField":
        """Return the equations with the flows in a mask stopped."""
        return self.weighted(1.0 - flows)

    def without_infection(self) -> "MeanField":
        """Return the equations of the uninfected, with no cases and no imports."""
        return self.without(self.infection | self.shedding | self.from_case)

    @property
    def from_case(self) -> np.ndarray:
        """Whether each flow moves a case."""
        return (self.source >= 0) & self.scenario.strata.infected[self.source]

    @property
    def varying(self) -> list[ex.Expression]:
        """The rates in use that depend on counts or on time."""
        return [group.rate for group, _ in self._varying]

    @property
    def linear(self) -> bool:
        """Whether no rate in use depends on counts."""
        return not any(group.formula.reads for group, _ in self._varying)

    def ends(self, strata: np.ndarray) -> sparse.csr_array:
        """Return the matrix [stratum, flow] with a 1 at each flow's `source`, or `target`."""
        flow = np.flatnonzero(strata >= 0)
        entries = np.ones(len(flow)), (strata[flow], flow)
        return sparse.csr_array(entries, shape=(self.size, len(strata)))

    def exposed(self, x: np.ndarray) -> np.ndarray:
        """Return the people in each flow's source, and 1 for a birth."""
        people = x.take(self.source, axis=-1)
        if len(self._births):
            people[..., self._births] = 1.0
        return people

    def _rates(self, aggregates: np.ndarray, t: float) -> np.ndarray:
        rates = np.empty(aggregates.shape[:-1] + self.source.shape, order="F")
        rates[...] = self._fixed
        for (span, _, formula), bound in self._varying:
            rates[..., span] = formula.value(bound, aggregates, t) * self.weight[span]
        if len(self._off):
            rates[..., self._off] = 0.0
        return rates

    def rates(self, x: np.ndarray, t: Any = 0.0) -> np.ndarray:
        """Return each flow's rate per person (per city for a birth); it may be NaN."""
        x = np.asarray(x, float)
        with np.errstate(all="ignore"):
            if taped := self._taped(x, t):
                rates = taped[0].rates(taped[1], x, t) * self.weight
                rates[self._off] = 0.0
                return rates
            if not self._varying:
                return self._rates(x, t)  # which reads only the shape
            return self._rates(self.aggregates.evaluate(self._sums, x, t, self.held), t)

    def aggregated(self, x: np.ndarray, t: Any = 0.0) -> np.ndarray:
        """Return the aggregates that the rates read."""
        with np.errstate(all="ignore"):
            return self.aggregates.evaluate(self._sums, x, t, self.held)

    def sensed(self, x: np.ndarray, t: float, changes: np.ndarray) -> np.ndarray:
        """Return what `changes` [stratum, batch] do to the aggregates, to first order."""
        found = self.aggregates.tallies @ changes
        with np.errstate(all="ignore"):
            for row, column, value in self.aggregates.slopes(self._sums, self.aggregated(x, t), t):
                np.add.at(found, row, np.atleast_2d(value).T * found[column])
        return found

    def flows(self, x: np.ndarray, t: Any = 0.0) -> np.ndarray:
        """Return the people per unit of time in each flow: 0 from an empty stratum."""
        x = np.asarray(x, float)
        people = self.exposed(x)
        return np.where(people == 0, 0.0, self.rates(x, t)) * people

    def derivative(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Return dx/dt."""
        return (self.stoichiometry @ self.flows(x, t).T).T

    def slopes(self, x: np.ndarray, t: Any = 0.0) -> Slopes:
        """Return the parts from which a Jacobian is put together."""
        x = np.asarray(x, float)
        people, response = self.exposed(x) * self.weight, []
        with np.errstate(all="ignore"):
            aggregates = self.aggregates.evaluate(self._sums, x, t, self.held)
            for (span, _, formula), bound in self._varying:
                flow, count = np.arange(span.start, span.stop), people[..., span]
                partials = formula.partials(bound, aggregates, t)
                for read, partial in zip(formula.reads, partials, strict=True):
                    response.append(Entries(flow, read, np.where(count == 0, 0.0, count * partial)))
            nesting = list(self.aggregates.slopes(self._sums, aggregates, t))
            return Slopes(self._rates(aggregates, t), response, nesting)

    def flow_jacobian(self, x: np.ndarray, t: float = 0.0, finite: bool = True) -> Jacobian:
        """Return the derivatives [flow, stratum]; with `finite`, 0 stands for an undefined one."""
        rates, response, nesting = self.slopes(x, t)
        flow = np.flatnonzero(self.source >= 0)
        flows, aggregates = len(self.source), self.aggregates.size
        direct = [Entries(flow, self.source[flow], rates[flow])]
        return Jacobian(
            _matrix(direct, (flows, self.size), True),
            _matrix(response, (flows, aggregates), finite),
            _matrix(nesting, (aggregates, aggregates), finite),
            self.aggregates.tallies,
        )

    def jacobian(self, x: np.ndarray, t: float = 0.0) -> Jacobian:
        """Return the exact derivatives [stratum, stratum] of dx/dt."""
        return self.flow_jacobian(x, t).combined(self.stoichiometry)

    def dense_jacobian(self, x: np.ndarray, t: float = 0.0, changes: Any = None) -> np.ndarray:
        """Return the same as an array, which is quicker for a small system.

        `changes` [row, flow] stands in for the stoichiometry, to add flows up in other ways.
        """
        flows, cells = len(self.source), self.aggregates.size
        if (flows + cells) * (cells + self.size) > _DENSE_CELLS:
            whole = self.flow_jacobian(x, t)
            return whole.combined(self.stoichiometry if changes is None else changes).toarray()
        rates, slopes = self._dense_slopes(x, t)
        flow = np.flatnonzero((self.source >= 0) & np.isfinite(rates))
        slopes[flow, self.source[flow]] += rates[flow]
        return (self.stoichiometry if changes is None else changes) @ slopes

    def _dense_slopes(self, x: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the rates, and the derivatives [flow, stratum] that come of their changing."""
        with np.errstate(all="ignore"):
            if (taped := self._taped(x, t)) and (found := taped[0].slopes(taped[1], x, t)):
                return found[0] * self.weight, found[1] * (self.exposed(x) * self.weight)[:, None]
        (rates, response, nesting), cells = self.slopes(x, t), self.aggregates.size
        sensed = self.aggregates.tallies.toarray()
        for entries in nesting:  # each sum comes after those that it reads
            sensed += _array([entries], cells, cells) @ sensed
        return rates, _array(response, len(self.source), cells) @ sensed

    def faults(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Return the flows whose rate is undefined, or negative by more than rounding."""
        wrong = self.exposed(x) > 0
        for nudge in (1.0, 1 - 1e-6, 1 + 1e-6):
            rates = self.rates(x * nudge, t)
            wrong &= ~np.isfinite(rates) | (rates * self.scenario.duration < -1e-9)
            if not wrong.any():
                break
        return np.flatnonzero(wrong)

    def check(self, x: np.ndarray, t: float = 0.0, when: str | None = None) -> None:
        """Raise `RateError` if a rate that applies to someone is negative or undefined."""
        for flow in self.faults(x, t)[:1]:
            rate = self.rates(x, t)[flow]
            cause, fix = (
                ("turns negative", "Change its parameters, or write max(0, ...).")
                if -np.inf < rate < 0
                else (f"is {rate}", "Check it for a division by zero, or a negative root or log.")
            )
            raise RateError(
                f"{self.scenario.source}: in the ODE, the rate of {self.table.describe(flow)} "
                f"{cause} {when or f'at t = {t:.6g}'}. {fix}"
            )


def _matrix(parts: Iterable[Entries], shape: tuple[int, int], finite: bool) -> sparse.csr_array:
    whole = [(row, column, spread(value, len(row))) for row, column, value in parts]
    if not whole:
        return sparse.csr_array(shape)
    row, column, value = map(np.concatenate, zip(*whole, strict=True))
    kept = (value != 0) & (np.isfinite(value) | (not finite))
    return sparse.csr_array((value[kept], (row[kept], column[kept])), shape=shape)


def _array(parts: Iterable[Entries], rows: int, columns: int) -> np.ndarray:
    cells = np.zeros(rows * columns)
    for row, column, value in parts:
        cells += np.bincount(
            row * columns + column, np.where(np.isfinite(value), value, 0), len(cells)
        )
    return cells.reshape(rows, columns)
