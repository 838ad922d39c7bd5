"""The backward equation of the branching process of the first cases, at one moment's rates.

A case's type is its stratum, with its own infectiousness if people differ. The chance p that the
line of one case is still going obeys the backward equation

    dp/dt = (1 - p) * (births @ p) - moves @ p,    p(0) = 1.

It is solved for p, not for the chance 1 - p of dying out, so no digits are lost near R0 = 1.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.integrate import BDF

from abm.errors import ScenarioError
from abm.scenario.moves import Move
from abm.scenario.scenario import Scenario
from odecheck.algebra import krylov
from odecheck.algebra.graphs import reachable
from odecheck.algebra.jacobian import Jacobian
from odecheck.algebra.next_generation import Linearised
from odecheck.extinction.quadrature import quadrature
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.linearisation import linearise
from odecheck.reproduction.premises import TRACE

_MULTIPLIED_OUT = 2000
_MOST_STEPS = 20_000

Moment = tuple[MeanField, np.ndarray, float]  # equations, disease-free counts and a time


def gains(field: MeanField) -> np.ndarray:
    """Mark the flows that are births here: whatever is shed has a line of its own."""
    return field.infection | field.shedding


def infectiousness(scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors [class, infected stratum] on cases' births, and the classes' shares."""
    trait, rules = scenario.traits.get("infectiousness"), scenario.disease.rules
    if trait and any(rule.reported and rule.kind != "change" for rule in rules):
        raise ScenarioError(
            f"{scenario.source}: the branching process cannot combine individual "
            "infectiousness with births into an infected state. Remove one, or simulate."
        )
    (values, shares), strata = quadrature(trait), scenario.strata
    return np.where(strata.people[strata.infected], values[:, None], 1.0), shares


class Equation:
    """The backward equation, over types numbered as a flattened [infectiousness, stratum].

    Its rates are those of the first of `moments`, or their `mean`, which has any `moves` of cases.
    """

    def __init__(
        self, moments: Sequence[Moment], mean: Linearised | None = None, moves: Sequence[Move] = ()
    ) -> None:
        field, counts, time = moments[0]
        self.scenario = scenario = field.scenario
        weights, self.shares = infectiousness(scenario)
        new, transfer, _ = mean or linearise(field, counts, time, gains(field))
        # A case that is replaced by an infected newborn has moved, not multiplied.
        moving = (transfer - new.direct).T
        self.moves = sparse.kron(sparse.eye_array(len(weights)), moving, format="csr")
        self.births = Jacobian(
            sparse.csr_array(self.moves.shape),
            sparse.vstack([sparse.diags_array(w) @ new.tallies.T for w in weights], format="csr"),
            new.nesting.T,
            sparse.kron(self.shares[None], new.response.T, format="csr"),
        )
        self.lifelong = np.tile(~_can_recover(moments, moves), len(weights))
        hosts = ~scenario.strata.within(scenario.disease.reservoirs)[scenario.strata.infected]
        self.spreading = self._spreading(np.tile(hosts, len(weights)))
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
        """Return dp/dt."""
        return (1 - going) * (self.births @ going) - self.moves @ going

    def slope(self, going: np.ndarray) -> Jacobian:
        """Return the derivatives of `change`."""
        births = self.births.combined(sparse.diags_array(1 - going))
        direct = sparse.csr_array(-sparse.diags_array(self.births @ going) - self.moves)
        return Jacobian(direct, births.response, births.nesting, births.tallies)

    def averaged(self, going: np.ndarray) -> np.ndarray:
        """Average over infectiousness, to a value for each infected stratum."""
        return np.clip(self.shares @ going.reshape(len(self.shares), -1), 0.0, 1.0)

    def limit(self, never: np.ndarray, always: np.ndarray) -> np.ndarray:
        """Return the largest root that is 0 for the types `never`, and 1 for `always`.

        Newton's method falls to it from 1, as the map is concave. What is only rounding becomes 0.
        """
        if (going := self._root(never, always)) is None:
            raise ScenarioError(
                f"{self.scenario.source}: the branching process could not be solved. "
                "Check for rates that differ by more than a factor of 1e10, or simulate."
            )
        return np.where(going < 1e-15, 0.0, going)

    def _root(self, never: np.ndarray, always: np.ndarray) -> np.ndarray | None:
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


def _can_recover(moments: Sequence[Moment], moves: Sequence[Move]) -> np.ndarray:
    """Say for each infected stratum whether its people can ever cease to be cases."""
    field = moments[0][0]
    infected = np.append(field.scenario.strata.infected, False)
    rates = (part.rates(counts + TRACE * infected[:-1], time) for part, counts, time in moments)
    used = field.from_case & (sum(rate > 1e-50 for rate in rates) > 0)
    source = np.concatenate([field.source[used], *(move.source for move in moves)])
    target = np.concatenate([field.target[used], *(move.target for move in moves)])
    within, last = infected[target], np.zeros(field.size, dtype=bool)
    last[source[~within]] = True
    return reachable(target[within], source[within], last)[infected[:-1]]
