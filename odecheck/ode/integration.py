"""Stepping the mean field through time, with its cumulative counts."""

import itertools
import weakref
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np
import scipy
from scipy import sparse
from scipy.integrate import BDF, LSODA, OdeSolver
from scipy.sparse.csgraph import connected_components

from abm import ScenarioError
from abm.scenario import expression as ex
from odecheck.algebra.graphs import links
from odecheck.algebra.jacobian import Factors, Jacobian
from odecheck.ode.breakpoints import RESOLUTION, breakpoints
from odecheck.ode.crossing import first_crossing
from odecheck.ode.emptying import drained_strata
from odecheck.ode.meanfield import MeanField
from odecheck.ode.regime import Regime
from odecheck.ode.responses import Responses

TOLERANCE = 1e-10
DENSE = 500  # the most unknowns for which a dense Jacobian is quicker
_SMALL = 20_000  # cells, up to which a dense product is quicker
_LOST = 1e-250  # cases, below which floats cannot follow them
_MOST_PEOPLE = 1e30
_PATIENCE = 200  # steps between looks at whether the solver is stuck

# Work is counted in evaluations of the plain equations.
BUDGET = 300_000
_CONSTRAINED = 3  # for one evaluation while sliding, or with a stratum empty
_CHOICE = 40  # for choosing a regime
_SCHEDULED = 200  # allowed for each jump in time, whose number has its own limit


class OutOfWork(ScenarioError):
    """An integration has used up its budget."""


class Step(NamedTuple):
    """The solution from `start` to `end`. Call `interpolant` before taking the next step."""

    start: float
    end: float
    state: np.ndarray
    interpolant: Callable[[], Callable[[Any], np.ndarray]]


class Integrator:
    """Advances a state: the strata, then incidence [city, transition], then infections [city].

    With `counting` off, the state is the strata alone. Each call of `scheduled`, `steps` or
    `advance` may do the work in `budget`, and raises `OutOfWork` past that. Set `planned` if the
    solution may be dropped long before its end: later jumps in time are then found as it comes to
    them, and count as work.
    """

    def __init__(
        self, field: MeanField, counting: bool = True, tolerance: float = TOLERANCE
    ) -> None:
        self.field, self._tolerance = field, tolerance
        self._strata, self._size = field.scenario.strata, field.size
        self._changes = field.stoichiometry
        if counting:
            self._changes = sparse.vstack([self._changes, _counters(field)], format="csr")
        self.length = self._changes.shape[0]
        small = self.length * len(field.source) <= _SMALL
        self._adder = self._changes.toarray() if small else self._changes
        self._awake = np.zeros(self.length, dtype=bool)
        self._suspect = False
        self._window, self._origin = (0.0, np.inf), 0.0
        self._drained, self._stiff = drained_strata(field), False
        self._regime: Regime | None = None
        self.budget, self.work, self.planned = float(BUDGET), 0.0, np.inf
        if field.switches or len(self._drained):  # each city has crossings of its own
            self.budget += 3000 * len(field.scenario.cities)
        self.budget += 3000 * len(field.scenario.switches)
        self.responses: Responses

    @property
    def at_jump(self) -> bool:
        """Whether the counts have met a switch, or emptied a stratum, in the latest stretch."""
        return self._regime is not None and self._regime.touched

    def begin(self, counts: np.ndarray) -> np.ndarray:
        """Return the state with these people, and nothing counted yet."""
        return np.concatenate([counts, np.zeros(self.length - self._size)])

    def scheduled(self, until: float) -> Iterator[Step]:
        """Yield the steps of the scenario from time 0, with its interventions.

        Each period opens with a step of no length, which holds the state after its moves. So does
        each stretch after a trigger has had news. `responses` says what they have done so far.
        """
        scenario, base = self.field.scenario, self.field
        state, self.work = self.begin(scenario.initial), 0.0
        self.responses = responses = Responses(scenario)
        active = None
        for period in scenario.periods():
            if period.start > until:
                return
            time, end = period.start, min(period.end, until)
            state = responses.enter(period, state)
            while True:
                state = responses.act(state, time)
                if active != (active := responses.in_force(period)):
                    self.field = base.with_values(scenario.values_during(active))
                yield _still(time, time, state)
                stop, crossed = min(end, responses.due), None
                for step in self._steps(state, time, stop):
                    if responses.watching and step.start < step.end:
                        path = step.interpolant()
                        if (crossed := responses.crossing(path, step.start, step.end)) is not None:
                            stop, step = crossed, step._replace(end=crossed, state=path(crossed))
                    state = step.state
                    yield step
                    if crossed is not None:
                        break
                if (time := stop) == period.end or (crossed is None and time < responses.due):
                    break
                self._spend(_SCHEDULED, time)  # unlike periods, these have no limit of their own

    def advance(self, state: np.ndarray, start: float, end: float) -> np.ndarray:
        """Return the state at `end`, at the field's own values."""
        for step in self.steps(state, start, end):
            state = step.state
        return state

    def steps(self, state: np.ndarray, start: float, end: float) -> Iterator[Step]:
        """Yield the steps from `start` to `end`, at the field's own values."""
        self.work = 0.0
        return self._steps(state, start, end)

    def _stretches(self, start: float, end: float) -> Iterator[tuple[float, float, float]]:
        """Yield the times between which rates are smooth, and how far out those may be."""
        field = self.field
        # A wave in the level of a switch is sharpened into a pulse, as it would be by exp().
        rates = [*field.varying, *(ex.Call("exp", (level,)) for level in field.switches)]
        while True:
            far = min(end, max(self.planned, 2 * start)) if field.timed else end
            stops = breakpoints(rates, field, start, far) if field.timed else ()
            for time, stop in pairwise([start, *stops, far]):
                yield time, stop, 10 * RESOLUTION * far
            if (start := far) == end:
                return

    def _steps(self, state: np.ndarray, start: float, end: float) -> Iterator[Step]:
        field = self.field
        for time, stop, margin in self._stretches(start, end):
            if stop - time <= 2 * margin:
                yield _still(time, stop, state)
                continue
            # Rates are read just inside the stretch, so a jump at either end is not seen.
            self._window = (time + margin, stop - margin)
            self._awake = state != 0
            if field.switches or len(self._drained):
                self._regime = Regime(field, self._drained, self._changes, self._window)
            field.check(state[: self._size], time + margin, f"at t = {time:.6g}")
            self._spend(-_SCHEDULED * (time <= self.planned), time)
            while stop - time > margin:
                for step in self._smooth_steps(state, time, stop):
                    time, state = step.end, step.state
                    yield step
            if time < stop:
                yield _still(time, stop, state)

    def _smooth_steps(self, state: np.ndarray, time: float, stop: float) -> Iterator[Step]:
        """Step to `stop`, or until the regime changes or dwindling cases need a finer tolerance.

        The time of a later wave depends on the depth of the trough, however few cases that is.
        """
        if self._regime:
            self._spend(_CHOICE, time)
            state = self._regime.choose(state, self._inside(time))
            self._awake |= state != 0
            self._awake[self._regime.empty] = False
        cases = self._cases(state)
        if (lost := (cases > 0) & (cases < _LOST)).any():
            state, cases = state.copy(), cases * ~lost
            gone = self._infected[lost[self._lineages]]
            state[gone], self._awake[gone] = 0.0, False
        floor = np.minimum(np.where(cases > 0, cases, cases.sum() or 1), 1.0)
        floor[(cases > 0) & (cases < 1e-9)] *= 1e-9  # they may fall far, and a restart is dear
        watched = np.where(cases > 0, 1e-3 * floor, -1)
        size = np.ones(self.length)
        size[self._infected] = floor[self._lineages]
        self._origin = origin = time
        solver = self._solver(state, stop - origin, 0.01 * self._tolerance * size)
        for count in itertools.count(1):
            solver.step()
            if solver.status == "failed" and isinstance(solver, LSODA):
                self._stiff = True  # it starts with a method that very fast rates defeat
                return
            if solver.status == "failed" or not np.abs(solver.y).max() < _MOST_PEOPLE:
                raise self._failure(origin + solver.t)
            end = stop if solver.status == "finished" else min(origin + solver.t, stop)
            step = Step(time, end, self._tidy(solver.y), partial(self._interpolant, solver))
            crossing = self._crossing(step)
            if crossing is not None:
                step = step._replace(end=crossing, state=step.interpolant()(crossing))
            if self._suspect:
                self._examine(step)
            yield step
            time = end
            if crossing is not None or end == stop or (self._cases(step.state) < watched).any():
                return
            if count % _PATIENCE == 0 and _stuck(solver, count):
                self._stiff = True
                return

    def _crossing(self, step: Step) -> float | None:
        """Return the time in a step at which the regime ends, if it does."""
        if not (regime := self._regime):
            return None
        path = step.interpolant()

        def margins(times: np.ndarray) -> np.ndarray:
            self._spend(_CONSTRAINED * len(times) if regime.constrained else 2, step.start)
            return regime.margins(path(times)[:, : self._size], times.clip(*self._window))

        return first_crossing(margins, step.start, step.end, 2 if regime.constrained else 8)

    def _spend(self, work: float, time: float) -> None:
        self.work += work
        if self.work > self.budget:
            cause = "Its solution changes too quickly, for too long"
            if self._regime:
                cause = "Its counts cross the thresholds of step(), floor() or mod() too often"
            elif len(self.field.scenario.switches):
                cause = "Its triggers act too often, or it changes too quickly for too long"
            raise OutOfWork(
                f"{self.field.scenario.source}: the ODE cannot be followed past t = {time:.6g} "
                f"within its budget of work. {cause}. Use a shorter time or smoother rates, or "
                "simulate."
            )

    @cached_property
    def _infected(self) -> np.ndarray:
        return np.flatnonzero(self._strata.infected)

    @cached_property
    def _lineages(self) -> np.ndarray:
        """Number the infected strata by home and by strain, each of which can dwindle alone."""
        strata = self._strata
        count, infected = strata.shape[2], strata.infected
        pairs = [
            (rule.source, rule.target)
            for rule in strata.disease.rules
            if rule.source is not None and rule.target is not None
            if infected[rule.source] and infected[rule.target]
        ]
        source, target = np.array(pairs, dtype=int).reshape(-1, 2).T
        strain = connected_components(links(source, target, count), directed=False)[1]
        lineage = strata.residence * count + strain[strata.compartment]
        return np.unique(lineage[self._infected], return_inverse=True)[1]

    def _cases(self, state: np.ndarray) -> np.ndarray:
        return np.bincount(self._lineages, state[self._infected])

    def _tidy(self, state: np.ndarray) -> np.ndarray:
        """Drop rounding errors from strata that nothing has entered: one could seed an outbreak."""
        return np.maximum(state, 0.0) * self._awake

    def _interpolant(self, solver: OdeSolver) -> Callable[[Any], np.ndarray]:
        dense, origin, awake = solver.dense_output(), self._origin, self._awake.copy()
        return lambda times: np.maximum(dense(times - origin).T, 0.0) * awake

    def _inside(self, time: float) -> float:
        return min(max(time, self._window[0]), self._window[1])

    def _point(self, elapsed: float, state: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the counts and the time. A solver's clock starts at 0, where floats are finest."""
        return self._tidy(state)[: self._size], self._inside(self._origin + elapsed)

    def _derivative(self, elapsed: float, state: np.ndarray) -> np.ndarray:
        (counts, time), regime = self._point(elapsed, state), self._regime
        self._spend(_CONSTRAINED if regime and regime.constrained else 1, time)
        if regime:
            change = self._adder @ self._sound(regime.flows(counts, state, time))
            change[regime.empty] = 0.0
        else:
            change = self._adder @ self._flows(counts, state, time)
        np.logical_or(self._awake, change, out=self._awake)
        return change

    def _flows(self, counts: np.ndarray, signed: np.ndarray, time: float) -> np.ndarray:
        """Return the flows, which run backwards out of a stratum that rounding took below 0.

        Were they cut off there, the corner would hold a stiff solver to short steps.
        """
        field = self.field
        rates, people = field.rates(counts, time), field.exposed(signed * self._awake)
        if not _usable(rates):
            usable = np.isfinite(rates) & (rates >= 0)
            self._suspect |= bool(((people > 0) & ~usable).any())
            rates = np.where(usable | ((people > 0) & np.isfinite(rates)), rates, 0.0)
        return rates * people

    def _sound(self, flows: np.ndarray) -> np.ndarray:
        if _usable(flows):
            return flows
        self._suspect = True  # a trial state may be at fault, so look again after the step
        return np.where(np.isfinite(flows), flows, 0.0)

    def _jacobian(self, elapsed: float, state: np.ndarray) -> Jacobian:
        """Return the derivatives of the whole state by the strata; nothing reads the counters."""
        counts, time = self._point(elapsed, state)
        self._spend(_CHOICE / 4, time)
        if self._regime:
            return self._regime.jacobian(counts, time)
        return self.field.flow_jacobian(counts, time).combined(self._changes)

    def _solver(self, state: np.ndarray, span: float, atol: np.ndarray) -> OdeSolver:
        problem, stiff, self._stiff = (self._derivative, 0.0, state, span), self._stiff, False
        if self.length > DENSE or stiff:
            return SparseBDF(*problem, self._jacobian, rtol=10 * self._tolerance, atol=100 * atol)

        def dense(elapsed: float, state: np.ndarray) -> np.ndarray:
            if self._regime:
                slopes = self._jacobian(elapsed, state).toarray()
            else:
                slopes = self.field.dense_jacobian(*self._point(elapsed, state), self._adder)
            return np.hstack([slopes, np.zeros((self.length, self.length - self._size))])

        solver = LSODA(*problem, rtol=self._tolerance, atol=atol, jac=dense)
        free_after_use(solver)
        return solver

    def _examine(self, step: Step) -> None:
        """Raise `RateError`, with the time at which it began, if a rate has gone wrong."""
        self._suspect = False
        solution, low, high = step.interpolant(), step.start, step.end

        def at(time: float) -> tuple[np.ndarray, float]:
            return solution(time)[: self._size], self._inside(time)

        if len(self.field.faults(*at(high))):
            for _ in range(40):
                middle = (low + high) / 2
                low, high = (low, middle) if len(self.field.faults(*at(middle))) else (middle, high)
            self.field.check(*at(high))

    def _failure(self, time: float) -> ScenarioError:
        return ScenarioError(
            f"{self.field.scenario.source}: the ODE cannot be followed past t = {time:.6g}. Its "
            "counts or a rate grow without bound there. Use a shorter time, or a bounded rate."
        )


def _usable(rates: np.ndarray) -> bool:
    return not len(rates) or bool(rates[rates.argmin()] >= 0 and rates[rates.argmax()] < np.inf)


def _stuck(solver: OdeSolver, steps: int) -> bool:
    """Say whether LSODA has missed that it is stiff, as it can when the counts are at rest.

    Or its pivots may mix large counts with dwindling cases, so that Newton's method keeps failing.
    """
    if not isinstance(solver, LSODA):
        return False
    if solver.njev:
        return solver.njev > max(steps / 3, 2 * _PATIENCE)
    change = np.abs(solver.y - solver.dense_output()(solver.t_old))
    return bool((change <= 1e-7 * np.abs(solver.y) + 1e-12).all())


def free_after_use(solver: LSODA) -> None:
    """Shrink the work array, which holds a dense matrix and which SciPy 1.17 and 1.18 leak.

    That is safe once the solver is gone, as in those versions nothing else has a view of the array.
    It is not safe at exit, when another thread may still be solving.
    """
    if scipy.__version__.startswith(("1.17.", "1.18.")):
        work = solver._lsoda_solver._integrator.rwork
        weakref.finalize(solver, work.resize, 0, refcheck=False).atexit = False


class SparseBDF(BDF):
    """SciPy's BDF method, solving its linear systems with `Jacobian.solver`.

    BDF factorises `I - c * J`. With 0 and 1 standing for `I` and `J`, that hands over `-c`.
    """

    def __init__(
        self, fun: Any, t0: float, y0: np.ndarray, t_bound: float, jacobian: Any, **options: Any
    ) -> None:
        super().__init__(fun, t0, y0, t_bound, jac=sparse.eye_array(len(y0)).tocsc(), **options)

        self._jacobian = jacobian
        self._factors: Factors | None = None
        self.jac, self.J, self.I = self._update, self._update(t0, y0), 0.0
        self.lu, self.solve_lu = self._factorise, self._solve
        self.newton_tol = 0.01

    def _step_impl(self) -> tuple[bool, str | None]:
        outcome = super()._step_impl()
        if self._factors is None:
            raise RuntimeError(f"SciPy {scipy.__version__} has changed its BDF. Install 1.18.")
        return outcome

    def _update(self, time: float, state: np.ndarray) -> float:
        whole = self._jacobian(time, state)
        strata, counters = np.split(np.arange(len(state)), [whole.shape[1]])
        self._strata, self._counters = whole.block(strata, strata), whole.block(counters, strata)
        self._factorised = np.inf
        return 1.0

    def _factorise(self, minus_c: float) -> float:
        """Keep the last factors while the step is near theirs: Newton's method still converges.

        Where rounding leaves no factors, it goes without slopes, and so with short steps.
        """
        if not 0.8 < -minus_c / self._factorised < 1.25:
            self._factorised = -minus_c
            try:
                self._factors = self._strata.solver(-1 / minus_c, self._factors)
            except np.linalg.LinAlgError:
                self._factors = Factors(sparse.eye_array(self._strata.shape[0]) / -minus_c)
        return self._factorised

    def _solve(self, c: float, right: np.ndarray) -> np.ndarray:
        size = self._strata.shape[0]
        change = cast(Factors, self._factors)(right[:size] / c)
        return np.concatenate([change, right[size:] + c * (self._counters @ change)])


def _still(start: float, end: float, state: np.ndarray) -> Step:
    return Step(start, end, state, lambda: lambda t: state + np.zeros((*np.shape(t), 1)))


def _counters(field: MeanField) -> sparse.csr_array:
    """Return the matrix that adds flows up to incidence and infections."""
    cities, transitions = len(field.scenario.cities), len(field.scenario.transitions)
    named, infecting = np.flatnonzero(field.transition >= 0), np.flatnonzero(field.reported)
    incidence = field.city[named] * transitions + field.transition[named]
    row = np.concatenate([incidence, cities * transitions + field.city[infecting]])
    entries = np.ones(len(row)), (row, np.concatenate([named, infecting]))
    return sparse.csr_array(entries, shape=(cities * (transitions + 1), len(field.source)))
