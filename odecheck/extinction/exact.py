"""Exact answers for small systems, from the master equation."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, stats

from abm.engine.jit import kernel
from abm.engine.seeds import whole_number
from abm.errors import ScenarioError, at, positive
from abm.results.result import Result
from abm.scenario.arguments import ScenarioLike, as_scenario
from abm.scenario.scenario import Scenario
from odecheck.algebra.state_reduction import Elimination
from odecheck.extinction import requirements
from odecheck.extinction.chain import MOST_STATES, Chain, build_chain, counting_infections
from odecheck.extinction.forward import Forward
from odecheck.extinction.ways import Ways
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.timeline import Timeline
from odecheck.scope import noise_notes, require_infection, warn

OPERATIONS = 1e10
_OVERHEAD = 50_000  # the cost of one pass in Python, in operations
_OPERATIONS_A_CALL = 100_000_000  # Ctrl-C is heard between calls
_TAIL = 1e-12
_MOST_JUMPS = 200_000_000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class QuasiStationary(Result):
    """The distribution that a run settles to for as long as it has cases.

    `probability` has an entry for each row of `counts` [state of the chain, stratum]. From this
    distribution the time to extinction is exponential, with mean `mean_time`.
    """

    counts: np.ndarray
    probability: np.ndarray
    mean_time: float

    @property
    def _cases(self) -> np.ndarray:
        return self.counts @ self.scenario.strata.cases

    @property
    def rate(self) -> float:
        """The constant hazard of extinction."""
        return 1 / self.mean_time

    @property
    def mean_cases(self) -> float:
        """The mean number of cases."""
        return float(self._cases @ self.probability)

    def _table(self) -> pd.DataFrame:
        """Return the chance of each number of cases."""
        fewest = min(self._cases.min(), 1)  # infection can last in vectors, with no person ill
        chances = np.bincount(self._cases, self.probability)[fewest:]
        return pd.DataFrame({"cases": np.arange(len(chances)) + fewest, "probability": chances})


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MasterEquation(Result):
    """The whole chain from the scenario's own start until it first has no case.

    `operations` caps the work of each answer that needs many passes over the chain.
    """

    chain: Chain
    operations: float

    @property
    def states(self) -> int:
        """The number of states with a case."""
        return len(self.chain)

    @property
    def _start(self) -> np.ndarray:
        return 1.0 * (np.arange(self.states) == 0)

    def _eliminate(self, chosen: np.ndarray | bool, absorption: np.ndarray) -> Elimination:
        if not self.chain.certain:
            raise _never_ends(self.scenario)
        with at(self.scenario.source):
            return Elimination(self.chain.rates(chosen & self._moving), absorption)

    @property
    def _moving(self) -> np.ndarray:
        return self.chain.source != self.chain.target

    @cached_property
    def _factors(self) -> Elimination:
        return self._eliminate(True, self.chain.extinction)

    def _passes(self, factors: Elimination) -> int:
        return int(self.operations / (factors.cost + 20 * self.states + _OVERHEAD))

    @cached_property
    def mean_time(self) -> float:
        """The mean time to extinction; infinite if a run may keep a case for ever."""
        if not self.chain.certain:
            return math.inf
        with at(self.scenario.source):
            return float(self._factors.occupancy(self._start).sum())

    def quasi_stationary(self) -> QuasiStationary:
        """Find the quasi-stationary distribution, by inverse iteration from the start."""
        factors, shares = self._factors, self._start
        if factors.classes == self.states > 1:
            raise ScenarioError(
                f"{self.scenario.source}: no state is ever returned to, so infection does not "
                "settle and has no useful quasi-stationary distribution. Use the final size."
            )
        for _ in range(self._passes(factors)):
            with at(self.scenario.source):
                time = factors.occupancy(shares)
            previous, shares = shares, time / time.sum()
            if np.abs(shares - previous).sum() < 1e-13:
                return QuasiStationary(
                    scenario=self.scenario,
                    notes=self.notes,
                    counts=self.chain.counts,
                    probability=shares,
                    mean_time=float(time.sum()),
                )
        raise ScenarioError(
            f"{self.scenario.source}: runs die out about as fast as they settle, so the "
            "quasi-stationary distribution was not found. Use the time to extinction."
        )

    def final_size(self) -> pd.DataFrame:
        """Return the chance of each number of people's infections, without the initial cases.

        Where people can be infected again the table ends once under 1e-12 is left.
        """
        if (so_far := self._infections_so_far()) is not None:
            chances = np.bincount(
                so_far, self._factors.occupancy(self._start) * self.chain.extinction
            )
        else:
            chances = self._final_size_by_steps()
        return pd.DataFrame({"infections": np.arange(len(chances)), "probability": chances})

    def _infections_so_far(self) -> np.ndarray | None:
        """Return the infections that lead to each state, if every path to it has as many."""
        chain, inner = self.chain, self.chain.target >= 0
        source, target, step = chain.source[inner], chain.target[inner], chain.infection[inner]
        parent, total = np.zeros(self.states, dtype=int), np.zeros(self.states, dtype=int)
        states, first = np.unique(target, return_index=True)
        parent[states], total[states] = source[first], step[first]
        parent[0] = total[0] = 0
        while parent.any():  # sum up the tree of first visits, doubling the reach each time
            total, parent = total + total[parent], parent[parent]
        return total if (total[source] + step == total[target]).all() else None

    def _final_size_by_steps(self) -> np.ndarray:
        """Follow the chain from each infection to the next."""
        chain, extinction = self.chain, self.chain.extinction
        infecting = chain.leaving(chain.infection)
        expected = float(self._factors.occupancy(self._start) @ infecting)
        between = self._eliminate(~chain.infection, extinction + infecting)
        onward, shares, chances = chain.rates(chain.infection).T.tocsr(), self._start, []
        passes = self._passes(between)
        for _ in range(passes if 10 * expected < passes else 0):
            time = between.occupancy(shares)
            chances.append(time @ extinction)
            shares = onward @ time
            if shares.sum() < _TAIL:
                return np.array(chances)
        raise ScenarioError(
            f"{self.scenario.source}: a run has {expected:.4g} infections on average, too many to "
            "list the chance of each number. Use the quasi-stationary distribution."
        )

    def by_time(self, times: ArrayLike) -> np.ndarray:
        """Return the chance of extinction by each time, by uniformisation; error under 1e-30."""
        grid, rates = requirements.times(times), self.chain.rates(self._moving)
        total = self.chain.leaving(self._moving)
        fastest = float(total.max()) or 1.0
        steps = _poisson_span(fastest * grid.max())[1]
        if steps * (cost := rates.nnz + 2 * self.states) > self.operations:
            raise ScenarioError(
                f"{self.scenario.source}: following {self.states:,} states to t = {grid.max():g} "
                f"takes {steps:.2g} steps, which is too long. Use an earlier time."
            )
        jump = sparse.csr_array((rates.T + sparse.diags_array(fastest - total)) / fastest)
        matrix = jump.indptr.astype(np.int64), jump.indices.astype(np.int64), jump.data
        shares, lost, ending = self._start, np.zeros(steps + 1), self.chain.extinction / fastest
        for first in range(1, steps + 1, block := max(_OPERATIONS_A_CALL // cost, 1)):
            _uniformise(*matrix, ending, shares, lost[first : first + block])
        gone = np.cumsum(lost)
        spans = (np.arange(*_poisson_span(mean)) for mean in fastest * grid)
        weights = ((stats.poisson.pmf(k, fastest * t), k) for k, t in zip(spans, grid, strict=True))
        return np.minimum([weight @ gone[k] / weight.sum() for weight, k in weights], 1.0)

    def _table(self) -> pd.DataFrame:
        """Return the size of the chain and the mean time to extinction."""
        return pd.DataFrame({"states": [self.states], "mean_time": [self.mean_time]})


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ChangingMasterEquation(MasterEquation):
    """The same, with seasons, series or timed interventions. Its chances are good to about 1e-7."""

    ways: Ways

    def _forward(self) -> Forward:
        return Forward(self.ways, self.chain, np.zeros(self.states, dtype=int), self.operations)

    @cached_property
    def mean_time(self) -> float:
        """The mean time to extinction; infinite if a run may keep a case for ever."""
        return float(self._forward().outcome()[-1])

    def quasi_stationary(self) -> QuasiStationary:
        """Refuse: while rates change, runs settle to no one distribution."""
        requirements.require_constant_rates(self.scenario, "a quasi-stationary distribution")
        return super().quasi_stationary()

    def final_size(self) -> pd.DataFrame:
        """Return the chance of each number of people's infections, without the initial cases."""
        with at(self.scenario.source):
            if not (split := counting_infections(self.chain, _MOST_JUMPS)):
                raise ScenarioError(
                    "infections have no upper limit, as when people can be infected again, so "
                    "their exact number needs constant rates. Simulate."
                )
        *chances, time = Forward(self.ways, *split, self.operations).outcome()
        if math.isinf(time):
            raise _never_ends(self.scenario)
        return pd.DataFrame({"infections": np.arange(len(chances)), "probability": chances})

    def by_time(self, times: ArrayLike) -> np.ndarray:
        """Return the chance of extinction by each time."""
        grid, order = np.unique(requirements.times(times), return_inverse=True)
        return self._forward().ended(grid)[order]


def _never_ends(scenario: Scenario) -> ScenarioError:
    return ScenarioError(
        f"{scenario.source}: some runs keep a case for ever. "
        "Give every infected state a way to end."
    )


def _poisson_span(mean: float) -> tuple[int, int]:
    reach = 12 * math.sqrt(mean) + 60
    return max(int(mean - reach), 0), int(mean + reach)


@kernel
def _uniformise(
    starts: np.ndarray,
    sources: np.ndarray,
    chances: np.ndarray,
    ending: np.ndarray,
    shares: np.ndarray,
    lost: np.ndarray,
) -> None:
    """Take a step of the jump chain for each entry of `lost`, and put there what it absorbs."""
    after = np.empty_like(shares)
    for step in range(len(lost)):
        for state in range(len(shares)):
            lost[step] += shares[state] * ending[state]
            arriving = 0.0
            for link in range(starts[state], starts[state + 1]):
                arriving += chances[link] * shares[sources[link]]
            after[state] = arriving if arriving > 1e-280 else 0.0  # subnormals are slow
        for state in range(len(shares)):
            shares[state] = after[state]


def master_equation(
    scenario: ScenarioLike, most_states: int = MOST_STATES, operations: float = OPERATIONS
) -> MasterEquation:
    """Set up the master equation. Raises `ScenarioError`, with the state count, if too large.

    Args:
        scenario: A small model, with bounded counts and no trigger.
        most_states: The most states to list.
        operations: The most work for each answer that needs many passes.

    Returns:
        The chain, with `mean_time`, `by_time`, `final_size` and `quasi_stationary`.

    Example:
        >>> import abm
        >>> town = abm.load("sir").with_values({"population": 50, "initial.I": 1})
        >>> master_equation(town).states
        1275
    """
    scenario = as_scenario(scenario)
    most, operations = (
        whole_number(most_states, "most_states", 1),
        positive("operations", operations),
    )
    requirements.require_cases(scenario)
    scenario.require_timed("the master equation", "Simulate, or leave it out.")
    requirements.require_counts_only(scenario, "the master equation")
    ways = Ways(Timeline(MeanField(scenario), scenario.interventions))
    changes = scenario.timed or scenario.interventions
    return (partial(ChangingMasterEquation, ways=ways) if changes else MasterEquation)(
        scenario=scenario,
        notes=requirements.import_notes(scenario) + noise_notes(scenario),
        chain=build_chain(ways, most),
        operations=operations,
    )


def mean_extinction_time(scenario: ScenarioLike) -> float:
    """Return the exact mean time until no case is first left, from the scenario's own start.

    Raises `ScenarioError` if the chain is too large, or its rates neither settle nor repeat.

    Args:
        scenario: A small model, with bounded counts and no trigger.

    Returns:
        The mean time, which is infinite if a run may keep a case for ever.
    """
    scenario = as_scenario(scenario)
    require_infection(scenario)
    if not scenario.initial[scenario.strata.infected].any():
        return 0.0
    master = master_equation(scenario)
    for note in master.notes:
        warn(scenario, note)
    return master.mean_time
