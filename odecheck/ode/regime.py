"""The smooth equations that hold between one crossing and the next."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from odecheck.algebra.jacobian import Jacobian
from odecheck.ode.emptying import Emptying, drained_strata
from odecheck.ode.meanfield import MeanField
from odecheck.ode.switching import Switching


def smooth(field: MeanField) -> bool:
    """Say whether no flow jumps as the counts change, so that any solver can follow the field."""
    return not (field.switches or len(drained_strata(field)))


class Regime:
    """The sides of a field's switches and which of its `drained` strata are empty, in a `window`.

    `changes` [entry, flow] adds the flows up to the derivative of the integrator's state.
    """

    def __init__(
        self, field: MeanField, drained: np.ndarray, changes: Any, window: tuple[float, float]
    ) -> None:
        self._size, self._changes = field.size, changes
        self._switching = Switching(field.holding(), self._passed, window)
        self._emptying = Emptying(field, drained, self._switching.rates)
        self._switches, self._begun = field.switches, False

    @property
    def empty(self) -> np.ndarray:
        """The strata that people pass straight through."""
        return self._emptying.strata[self._emptying.empty]

    @property
    def constrained(self) -> bool:
        """Whether the solution slides along a switch, or keeps a stratum empty."""
        return self._switching.sliding or bool(self._emptying.empty.any())

    @property
    def touched(self) -> bool:
        """Whether the counts have been on a switch, or a stratum is kept empty."""
        return self._switching.touched or self.constrained

    def _passed(self, flows: np.ndarray, x: np.ndarray, t: float) -> np.ndarray:
        return self._emptying.passed(flows, x, t)

    def _arriving(self, x: np.ndarray, t: float) -> np.ndarray:
        return self._switching.flows(x, t, passed=False)

    def choose(self, state: np.ndarray, t: float) -> np.ndarray:
        """Decide the regime that starts here, and return the state to start it from."""
        if not self._begun:
            self._switching.hold(state[: self._size], t)
            self._begun = True
        for again in (False, True):  # a switch may start or stop a fixed flow
            empty = self._emptying.empty
            if len(empty):
                state = self._emptying.choose(state, t, self._arriving, self._changes)
            if not self._switches or (again and (empty == self._emptying.empty).all()):
                break
            shift = self._switching.choose(state[: self._size], t)
            state = np.maximum(state + self._changes @ shift, 0.0)
        return state

    def flows(self, x: np.ndarray, signed: np.ndarray, t: float) -> np.ndarray:
        """Return the flows at the counts `x`, which are the solver's `signed` ones cut at 0."""
        return self._switching.flows(self._emptying.continued(x, signed, t), t)

    def margins(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return [time, condition] for counts [time, stratum]; all are positive while it holds."""
        found = [self._switching.margins(x, t)] if self._switches else []
        if len(self._emptying.strata):
            found.append(self._emptying.margins(x, t, self._arriving))
        return np.hstack(found)

    def jacobian(self, x: np.ndarray, t: float) -> Jacobian:
        """Return the derivatives of the whole state by the strata."""
        whole, kept = self._switching.jacobian(x, t, self._changes), np.ones(self._changes.shape[0])
        kept[self.empty] = 0.0
        columns = sparse.diags_array(kept[: self._size])
        whole = replace(whole, direct=whole.direct @ columns, tallies=whole.tallies @ columns)
        return whole.combined(sparse.diags_array(kept, format="csr"))
