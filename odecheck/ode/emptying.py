"""Fixed flows out of a state that empties, such as `d / S` doses a day.

The rate per person grows without bound as the last people leave. From then on the stratum stays
empty and whoever enters passes straight through, until more enter than the flow can take.
"""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from scipy import sparse

from abm.scenario import expression as ex
from odecheck.algebra.jacobian import Factors
from odecheck.ode.meanfield import MeanField

_INSTANT = 1e-11  # of the duration: a stratum that people leave sooner than this is empty
_TRACE = 1e-60  # the people at which the rates of an empty stratum are read

Rates = Callable[[np.ndarray, Any], np.ndarray]


def drained_strata(field: MeanField) -> np.ndarray:
    """Return the strata with a way out whose rate may be unbounded as they empty."""
    strata, found = field.scenario.strata, np.zeros(field.size, dtype=bool)
    for span, rate, _ in field.groups:
        source, target = field.source[span], field.target[span]
        for states in _divisors(rate, strata.disease.counted):
            within = np.append(strata.within(list(states)), False)
            travels = strata.location[source] != strata.location[target]
            if _order(rate, states, strata.disease.counted) < 0:
                found[source[within[source] & (~within[target] | travels)]] = True
    return np.flatnonzero(found)


def _divisors(rate: ex.Expression, counted: Callable) -> set[frozenset[str]]:
    """Return the states that each divisor in a rate counts, together and one by one."""
    found = set()
    for part in ex.walk(rate):
        if isinstance(part, ex.Call) and part.function in ("/", "^"):
            divisor = ex.walk(part.arguments[part.function == "/"])
            sets = [counted(p.state) for p in divisor if isinstance(p, ex.Count | ex.Among)]
            found |= {frozenset().union(*sets), *map(frozenset, sets)}
    return found - {frozenset()}


def _order(node: ex.Expression, states: Collection[str], counted: Callable) -> float:
    """Return the power of the people in `states` that `node` goes as, when they are few."""
    inner = [_order(part, states, counted) for part in ex.children(node)]
    if isinstance(node, ex.Count | ex.Among):
        return all(state in states for state in counted(node.state)) + sum(inner)
    if not isinstance(node, ex.Call):
        return sum(inner)
    match node.function, node.arguments[-1]:
        case "*", _:
            return sum(inner)
        case "/", _:
            return inner[0] - inner[1]
        case "min", _:
            return max(inner)
        case "^", ex.Number(power):
            return inner[0] * power
        case "^", ex.Call("neg", _):
            return -inner[0]
        case "sqrt", _:
            return inner[0] / 2
        case "+" | "-" | "max" | "neg" | "abs" | "floor", _:
            return min(inner)
    return 0.0


class Emptying:
    """Which of the `strata` are `empty`, and the flows through those."""

    def __init__(self, field: MeanField, strata: np.ndarray, rates: Rates) -> None:
        self.strata, self._rates, self._size = strata, rates, field.size
        self.empty = np.zeros(len(strata), dtype=bool)
        self._fastest = 1 / (_INSTANT * field.scenario.duration)
        self._leaving, self._entering = (
            field.ends(e)[strata] for e in (field.source, field.target)
        )
        number = np.full(field.size + 1, -1)
        number[strata] = np.arange(len(strata))
        self._from, self._to = number[field.source], number[field.target]

    def _exits(self, x: np.ndarray, t: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the rates of all flows and out of each stratum, with a trace in the empty."""
        x = x.copy()
        x[..., self.strata] = np.maximum(x[..., self.strata], _TRACE**2)
        rates = np.fmax(np.fmin(self._rates(x, t), 1e290), 0.0)
        return rates, (self._leaving @ rates.T).T

    def continued(self, x: np.ndarray, signed: np.ndarray, t: float) -> np.ndarray:
        """Mirror the counts that a trial step took past 0, so that their flows carry on."""
        below = signed[self.strata] < 0
        if (below & ~self.empty).any():
            past = self.strata[below & ~self.empty & (self._exits(x, t)[1] > self._fastest)]
            x = x.copy()
            x[past] = -signed[past]
        return x

    def _passage(self, x: np.ndarray, t: float, arrivals: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the flows that take `arrivals` [..., stratum] on, all who pass, and the exits."""
        x = x.copy()
        x[self.strata[self.empty]] = _TRACE
        rates, exits = self._exits(x, t)
        used = np.flatnonzero(np.append(self.empty, False)[self._from])
        used = used[rates[used] > 1e-12 * exits[self._from[used]]]
        source, target = self._from[used], self._to[used]
        shares, passing = rates[used] / exits[source], arrivals * self.empty
        if (onward := np.append(self.empty, False)[target]).any():
            size = len(self.strata)
            entries = shares[onward], (target[onward], source[onward])
            chain = (1 + 1e-14) * sparse.eye_array(size) - sparse.csr_array(entries, (size, size))
            passing = Factors(chain)(passing.T).T
        flows = np.zeros((*arrivals.shape[:-1], len(rates)))
        flows[..., used] = passing[..., source] * shares
        return flows, passing, exits

    def passed(self, flows: np.ndarray, x: np.ndarray, t: float) -> np.ndarray:
        """Return `flows` [..., flow] with what they bring to the empty strata passed on."""
        if not self.empty.any():
            return flows
        return flows + self._passage(x, t, (self._entering @ flows.T).T)[0]

    def _capacity(self, x: np.ndarray, t: float, flows: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the margin by which each empty stratum keeps up, and a queue that it can hold."""
        _, passing, exits = self._passage(x, t, self._entering @ flows)
        queue, x = passing / np.maximum(exits, self._fastest / 2), x.copy()
        x[self.strata] += queue
        # If the queue that the inflow needs is longer than the trace, it would grow for ever.
        real = self._exits(x, t)[1]
        with np.errstate(all="ignore"):
            margin = np.fmin(real / exits - (1 - 1e-9), 2 * exits / self._fastest - 1)
            return np.minimum(margin, 1.0), queue * np.maximum(4 * real / self._fastest, 1.0)

    def margins(self, x: np.ndarray, t: np.ndarray, flows: Rates) -> np.ndarray:
        """Return [time, stratum], which turns negative when one empties or starts to fill."""
        found = np.maximum(1 - self._exits(x, t[:, None])[1] / self._fastest, -1.0)
        for row in range(len(t)) if self.empty.any() else ():
            margin = self._capacity(x[row], t[row], flows(x[row], t[row]))[0]
            found[row, self.empty] = margin[self.empty]
        return found

    def choose(self, state: np.ndarray, t: float, flows: Rates, changes: Any) -> np.ndarray:
        """Decide which strata are empty; return the state with their last people moved on."""
        size = self._size
        x = state[:size]
        self.empty = self._exits(x, t)[1] > 0.75 * self._fastest
        if not self.empty.any():
            return state
        state = state + changes @ self._passage(x, t, x[self.strata])[0]
        state[self.strata[self.empty]] = 0.0
        while self.empty.any():
            x = state[:size]
            margin, queue = self._capacity(x, t, flows(x, t))
            filling = self.empty & (margin < 5e-10)
            if not filling.any():
                break
            # A stratum that fills starts with a short queue, taken back from where it was going.
            state = state - changes @ self._passage(x, t, queue * filling)[0]
            state[self.strata[self.empty]] = (queue * filling)[self.empty]
            self.empty = self.empty & ~filling
        return np.maximum(state, 0.0)
