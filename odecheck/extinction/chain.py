"""The master equation of a small scenario: every state that it can reach, and the rates between."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from abm import limits
from abm.errors import ScenarioError
from abm.scenario.scenario import Scenario
from odecheck.algebra.graphs import links, reachable
from odecheck.extinction.ways import Ways

MOST_STATES = 2_000_000
_MOST_COUNTS = 40_000_000
_FLOWS_AT_ONCE = 2_000_000
_TIGHT_BOUND_STRATA = 200
_NARROW = 16  # new states a pass, below which passes cost more than states do
_PLAIN_PASSES = 200


@dataclass(frozen=True)
class Chain:
    """The states with a case, of which state 0 is the start, and the jumps out of them.

    `counts` is [state, stratum]. The other arrays have an entry a jump; `target` is -1 for one
    that leaves no case, `infection` marks new infections of people, and `flow` numbers its way.
    """

    counts: np.ndarray
    source: np.ndarray
    target: np.ndarray
    rate: np.ndarray
    infection: np.ndarray
    flow: np.ndarray

    def __len__(self) -> int:
        return len(self.counts)

    def rates(self, chosen: np.ndarray | bool = True) -> sparse.csr_array:
        """Return the rates [state, state] of the `chosen` jumps that leave a case."""
        kept = (self.target >= 0) & chosen
        ends = self.source[kept], self.target[kept]
        return sparse.csr_array((self.rate[kept], ends), shape=(len(self),) * 2)

    def leaving(self, chosen: np.ndarray) -> np.ndarray:
        """Return each state's total rate of the `chosen` jumps."""
        return np.bincount(self.source[chosen], self.rate[chosen], len(self)).astype(float)

    @property
    def extinction(self) -> np.ndarray:
        """Each state's rate of losing its last case."""
        return self.leaving(self.target < 0)

    @property
    def certain(self) -> bool:
        """Whether extinction can be reached from every state, and so is certain in the end."""
        inner = self.target >= 0
        return bool(reachable(self.target[inner], self.source[inner], self.extinction > 0).all())


def counting_infections(chain: Chain, most: int) -> tuple[Chain, np.ndarray] | None:
    """Split each state by the infections that led to it; return None if those have no limit.

    The second result has each new state's infections. A chain of over `most` jumps is refused.
    """
    inner = chain.target >= 0
    source, target, step = chain.source[inner], chain.target[inner], chain.infection[inner]
    label = connected_components(links(source, target, len(chain)), connection="strong")[1]
    if (step & (label[source] == label[target])).any():
        return None
    levels = [reachable(source[~step], target[~step], np.arange(len(chain)) == 0)]
    while (first := np.bincount(target[step], levels[-1][source[step]], len(chain)) > 0).any():
        limits.require(len(levels) * len(inner), most, "jumps for the final size", "Simulate.")
        levels.append(reachable(source[~step], target[~step], first))
    met = np.array(levels)
    number, (count, jump) = np.cumsum(met).reshape(met.shape) - 1, np.nonzero(met[:, chain.source])
    after = np.where(inner[jump], number[count + chain.infection[jump], chain.target[jump]], -1)
    infections, state = np.nonzero(met)
    rest = chain.rate[jump], chain.infection[jump], chain.flow[jump]
    return Chain(chain.counts[state], number[count, chain.source[jump]], after, *rest), infections


def _log_ways(people: int, places: int) -> float:
    """Return the log of the number of ways to share people among places."""
    few, many = sorted((people, places - 1))
    return float(np.log1p(many / np.arange(1, few + 1)).sum())


def _log_state_bound(scenario: Scenario, ways: Ways) -> float:
    """Bound the number of states, by the strata that each person could come to be in."""
    size, start = ways.size, scenario.initial
    used = (ways.rates(start + 1.0) != 0) & (ways.source >= 0)
    source, target = ways.source[used], ways.target[used]
    _, group = connected_components(links(source, np.where(target < 0, source, target), size))
    dies = np.zeros(size, dtype=bool)
    dies[source[target < 0]] = True
    source, target = source[target >= 0], target[target >= 0]
    visited = reachable(source, target, start > 0)
    people = np.bincount(group, start)
    places = np.bincount(group, visited) + (np.bincount(group, dies) > 0)
    bound = sum(_log_ways(int(n), int(k)) for n, k in zip(people, places, strict=True) if n)
    if size > _TIGHT_BOUND_STRATA:
        return bound
    alike: Counter[tuple[bool, ...]] = Counter()
    for stratum in np.flatnonzero(start):
        within = reachable(source, target, np.arange(size) == stratum)
        alike[(*within, dies[within].any())] += int(start[stratum])
    return min(bound, sum(_log_ways(n, sum(within)) for within, n in alike.items()))


def _too_large(scenario: Scenario, log_bound: float, most: int) -> ScenarioError:
    count = (
        f"{math.exp(log_bound):,.0f}" if log_bound < 27 else f"10^{log_bound / math.log(10):.0f}"
    )
    size = f"up to {count} states" if log_bound > math.log(most) else "more states than that"
    return ScenarioError(
        f"{scenario.source}: the limit for an exact answer is {most:,} states, and its master "
        f"equation has {size}. Use fewer people, states or routes, or simulate."
    )


def _ahead(ways: Ways, state: np.ndarray, flow: int, change: np.ndarray, most: int) -> np.ndarray:
    """Return up to `most` states with a case that repeating one flow leads to from `state`."""
    path = state + np.arange(most + 1)[:, None] * change
    with np.errstate(all="ignore"):  # the path may run on past the states that can be reached
        open_ = ways.flows(path[:-1])[:, flow] > 0
    open_ &= (path[1:, ways.scenario.strata.infected] > 0).any(axis=1)
    return path[1:][np.logical_and.accumulate(open_)]


def _too_long(ways: Ways, change: np.ndarray, most: int, at_once: int) -> bool:
    """Say whether one flow alone leads through over `most` states. That needs no list of them."""
    start = ways.scenario.initial.astype(np.int64)
    for flow in np.flatnonzero((ways.flows(start) > 0) & change.any(axis=1)).tolist():
        state, passed, reach = start, 1, 4
        while len(path := _ahead(ways, state, flow, change[flow], reach)) == reach:
            if (passed := passed + reach) > most:
                return True
            state, reach = path[-1], min(2 * reach, at_once)
    return False


def _keys(states: np.ndarray) -> list:
    return states.view(f"V{8 * states.shape[1]}").ravel().tolist()


def build_chain(ways: Ways, most: int = MOST_STATES) -> Chain:
    """List the states breadth first from the start. Refuse a chain with more than `most`.

    A long thin chain, as SIS has, would take a pass for each state, so there the search runs ahead.
    """
    scenario, most = ways.scenario, min(most, _MOST_COUNTS // ways.size)
    unbounded = (ways.rates(scenario.initial + 1e9) > 0) & (ways.source < 0)
    for flow in np.flatnonzero(unbounded & ~scenario.strata.people[ways.target])[:1]:
        state = scenario.states[scenario.strata.state[ways.target[flow]]]
        kind = "reservoir" if state in scenario.disease.reservoirs else "vector state"
        fix = "Simulate" if kind == "reservoir" else "Tie births to deaths with 'new', or simulate"
        raise ScenarioError(
            f"{scenario.source}: the {kind} {state} has no upper limit, so the master equation "
            f"has infinitely many states. {fix}."
        )
    if unbounded.any():
        raise ScenarioError(
            f"{scenario.source}: births or arrivals leave the population unbounded, so the master "
            "equation has infinitely many states. Use '* -> new S' instead, or simulate."
        )
    log_bound = _log_state_bound(scenario, ways)
    if log_bound > math.log(20 * most):
        raise _too_large(scenario, log_bound, most)
    change = ways.change
    matters = change.any(axis=1) | ways.reported
    keys = [scenario.initial.astype(np.int64).tobytes()]
    numbers, done = {keys[0]: 0}, 0
    jumps = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0, bool), np.zeros(0, int))]
    at_once, reach = max(_FLOWS_AT_ONCE // max(change.size, 1), 1), 4
    if log_bound > math.log(most) and _too_long(ways, change, most, at_once):
        raise _too_large(scenario, log_bound, most)
    while batch := keys[done : done + at_once]:
        states = np.frombuffer(b"".join(batch), np.int64).reshape(len(batch), -1)
        rates = ways.flows(states, checked=True)
        row, flow = np.nonzero((rates > 0) & matters)
        after = states[row] + change[flow]
        going = after[:, scenario.strata.infected].any(axis=1)
        found, known = [], len(keys)
        for key in _keys(after[going]):
            found.append(number := numbers.setdefault(key, len(keys)))
            if number == len(keys):
                keys.append(key)
        target = np.full(len(row), -1)
        target[going] = found
        jumps.append((done + row, target, rates[row, flow], ways.reported[flow], flow))
        done += len(batch)
        if len(jumps) > _PLAIN_PASSES and 0 < len(keys) - known <= _NARROW:
            listed = len(keys)
            for jump in np.flatnonzero(target >= known)[:_NARROW]:
                for key in _keys(_ahead(ways, after[jump], flow[jump], change[flow[jump]], reach)):
                    if numbers.setdefault(key, len(keys)) == len(keys):
                        keys.append(key)
            reach = min(2 * reach, at_once, most) if len(keys) - listed >= reach else 4
        if len(keys) > most:
            raise _too_large(scenario, log_bound, most)
    counts = np.frombuffer(b"".join(keys), np.int64).reshape(len(keys), -1)
    return Chain(counts, *map(np.concatenate, zip(*jumps, strict=True)))
