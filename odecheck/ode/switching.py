"""Rates that jump when a function of counts, their level, reaches an edge.

Each `step`, `floor` or `mod` of counts is held at one value while the solver runs, so that the
equations are smooth. Where both sides push a level back to its edge, the solution slides along it
with the mixture of the two sides' flows that keeps it there (Filippov), as many agents would.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from abm import ScenarioError
from odecheck.algebra.jacobian import Jacobian
from odecheck.ode.meanfield import MeanField

_NEAR = 1e-9  # of a level's size: within this it is on its edge
_RINGING = 1e-4  # of a level's size: swings about the edge that are smaller count as sliding

Passed = Callable[[np.ndarray, np.ndarray, float], np.ndarray]


class Switching:
    """The values at which the switches of a `MeanField.holding` are held, and those that slide.

    Switches on one surface, such as `step(I - 200)` and `step(200 - I)`, slide as one. `passed`
    completes the flows [side, flow] at a state and a time.
    """

    def __init__(self, field: MeanField, passed: Passed, window: tuple[float, float]) -> None:
        self._field, self._passed, self.window = field, passed, window
        self._cells, self._floors = field.aggregates.levels, field.aggregates.floors
        self._timed, count = field.aggregates.timed_levels, len(self._cells)
        self._slack, self._turnover = np.zeros((2, count)), field.scenario.duration
        self._swing = np.zeros(count)
        self._held: Any = None
        self.touched = False  # whether a level has been on its edge
        self._slide(np.zeros((0, count)), np.zeros(0, int))

    def _slide(self, flips: np.ndarray, leaders: np.ndarray, indirect: Any = False) -> None:
        """Set the surfaces: how each changes the held values, and a switch whose level it is."""
        self._flips, self._leaders, self._moving = flips, leaders, flips.any(axis=0)
        self._indirect, self.shares = np.zeros(len(leaders), bool) | indirect, np.zeros(len(flips))

    @property
    def sliding(self) -> bool:
        """Whether the solution is on a surface."""
        return len(self._leaders) > 0

    def _at(self, held: Any) -> MeanField:
        self._field.held = held
        return self._field

    def _sides(self, x: np.ndarray) -> tuple[MeanField, np.ndarray]:
        """Return a batch: below every surface, and then above each one in turn."""
        held = self._held + np.vstack([np.zeros(len(self._cells)), self._flips])
        return self._at(held), np.tile(x, (len(held), 1))

    def _side_flows(self, x: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the flows [side, flow] below, then what each surface adds; and before passing."""
        field, batch = self._sides(x)
        flows = field.flows(batch, t)
        flows[1:] -= flows[0]
        return self._passed(flows, x, t), flows

    def rates(self, x: np.ndarray, t: Any) -> np.ndarray:
        """Return the rates per person, mixed by the latest shares."""
        below = self._at(self._held).rates(x, t)
        with np.errstate(all="ignore"):
            return below + sum(
                share * (self._at(self._held + flip).rates(x, t) - below)
                for share, flip in zip(self.shares, self._flips, strict=True)
            )

    def flows(self, x: np.ndarray, t: float, passed: bool = True) -> np.ndarray:
        """Return the flows, which keep the sliding levels still."""
        if not self.sliding:
            flows = self._at(self._held).flows(x, t)
            return self._passed(flows, x, t) if passed else flows
        sides = self._side_flows(x, t)
        drift = self._drift(x, t, sides[0])
        self.shares = _solved(drift[1:].T, -drift[0])
        return np.append(1.0, self.shares) @ sides[not passed]

    def _levels(self, x: np.ndarray, t: Any) -> np.ndarray:
        return self._at(self._held).aggregated(x, t)[..., self._cells]

    def _instants(self, t: float, step: float) -> tuple[float, float]:
        return max(t - step, self.window[0]), min(t + step, self.window[1])

    def _speeds(self, x: np.ndarray, t: float, flows: np.ndarray) -> np.ndarray:
        """Return how fast the levels move [side, switch]; time's own part is in the first row."""
        changes = self._field.stoichiometry @ flows.T
        speeds = self._at(self._held).sensed(x, t, changes)[self._cells].T
        if self._timed:
            early, late = self._instants(t, 1e-6 * self._field.scenario.duration)
            speeds[0] += (self._levels(x, late) - self._levels(x, early)) / (late - early)
        return speeds

    def _drift(self, x: np.ndarray, t: float, flows: np.ndarray) -> np.ndarray:
        """Return [side, surface]: its level's speed, or acceleration if flows act indirectly."""
        drift = self._speeds(x, t, flows)[:, self._leaders]
        if self._indirect.any():
            drift[:, self._indirect] = self._accelerations(x, t, flows)[:, self._indirect]
        return drift

    def _accelerations(self, x: np.ndarray, t: float, flows: np.ndarray) -> np.ndarray:
        """Differentiate the levels' speeds along each side's flows, by central differences."""
        step, field = 1e-4 * self._turnover, self._at(self._held)
        changes = (field.stoichiometry @ flows.T).T
        ends = x + step * np.vstack([changes, -changes])
        moves = (field.stoichiometry @ self._passed(field.flows(ends, t), x, t).T).T
        up, down = np.split(field.sensed(ends, t, moves.T)[self._cells].T, 2)
        found = (up - down) / (2 * step)
        if field.timed:
            times = self._instants(t, 100 * step)
            early, late = (self._speeds(x, s, self._side_flows(x, s)[0][:1])[0] for s in times)
            found[0] += (late - early) / (times[1] - times[0])
        return found[:, self._leaders]

    def _room(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far the levels are above and below the edges of the held values."""
        held, floors = self._held, self._floors
        low = np.where(floors, held, np.where(held > 0, 0.0, -np.inf))
        high = np.where(floors, held + 1, np.where(held > 0, np.inf, 0.0))
        with np.errstate(invalid="ignore"):
            return levels - low, high - levels

    def margins(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return [time, condition], which turns negative at a crossing or the end of a slide."""
        above, below = self._room(self._levels(x, t[:, None]))
        room = np.minimum(above + self._slack[0], below + self._slack[1])
        self._swing = np.maximum(self._swing, np.minimum(above, below)[len(t) // 2])
        shares = np.zeros((len(t), len(self._leaders)))
        for row in range(len(t)) if self.sliding else ():
            self.flows(x[row], t[row])
            shares[row] = self.shares
        return np.hstack([room[:, ~self._moving], np.minimum(shares, 1 - shares) + 1e-8])

    def _gradient(self, x: np.ndarray, t: float) -> sparse.csr_array:
        """Return the derivatives [switch, stratum] of the levels."""
        slopes = self._at(self._held).flow_jacobian(x, t)
        total = term = slopes.tallies
        while (term := slopes.nesting @ term).nnz:
            total = total + term
        return sparse.csr_array(total)[self._cells]

    def hold(self, x: np.ndarray, t: float) -> None:
        """Start from the values that the functions themselves give."""
        self._held = None
        self._held = self._natural(self._levels(x, t))

    def _natural(self, levels: np.ndarray) -> np.ndarray:
        return np.where(self._floors, np.floor(np.nan_to_num(levels)), levels >= 0)

    def choose(self, x: np.ndarray, t: float) -> np.ndarray:
        """Decide each switch's side, or that it slides; return the flows' part of a last swing."""
        was, ringing = self._moving, self._flips[self._indirect].any(axis=0)
        self._slide(self._flips[:0], self._leaders[:0])
        for _ in range(len(self._cells) + 1):  # a switch may be in the level of another
            levels, gradient = self._levels(x, t), self._gradient(x, t)
            edges = np.where(self._floors, np.round(levels), 0.0)
            size = abs(gradient) @ x + np.abs(edges)
            near = np.abs(levels - edges) <= size * np.where(was, _RINGING, _NEAR)
            natural = self._natural(levels)
            before, self._held = self._held, np.where(near & was, self._held, natural)
            if (before == self._held).all():
                break
        ringing = ringing | (self._swing < _RINGING * size) & (self._swing > 0)
        self._swing[near] = 0.0
        self.touched |= bool((near & (size > 0)).any())
        effects = sparse.csr_array(gradient @ self._field.stoichiometry)
        shift = np.zeros(effects.shape[1])
        if near.any():
            gross = abs(effects) @ np.nan_to_num(self._at(self._held).flows(x, t))
            turnover = np.divide(size, gross, np.full(len(size), np.inf), where=size * gross > 0)
            self._turnover = min(turnover[near].min(), self._field.scenario.duration)
            shift = self._settle(x, t, self._surfaces(near, edges, effects), ringing)
        room = np.nan_to_num(self._room(self._levels(x, t)), posinf=0.0)
        self._slack = np.maximum(-room, 0) + 1e-12 * size
        return shift

    def _surfaces(self, near: np.ndarray, edges: np.ndarray, effects: Any) -> np.ndarray:
        """Group the switches at an edge, hold them below it, and return the side each was on."""
        surfaces: dict[Any, tuple[int, float, np.ndarray]] = {}
        above = self._held >= np.where(self._floors, edges, 1)
        for cell in np.flatnonzero(near).tolist():
            row = effects[[cell]].toarray()[0]
            row = np.round(row / (np.abs(row).max(initial=0) or 1), 7)
            sign = np.sign(row[np.argmax(row != 0)]) if row.any() else 1.0
            key = (sign * row + 0.0).tobytes() if row.any() else cell
            _, first, flip = surfaces.setdefault(key, (cell, sign, np.zeros(len(near))))
            flip[cell] = sign * first
            self._held[cell] = (edges[cell] if self._floors[cell] else 1) - (flip[cell] > 0)
        leaders, _, flips = map(np.array, zip(*surfaces.values(), strict=True))
        self._slide(flips, leaders)
        return 1.0 * above[leaders]

    def _settle(self, x: np.ndarray, t: float, sides: np.ndarray, ringing: Any) -> np.ndarray:
        """Find shares at which each level leaves to its own side, or is kept on its surface."""
        flows = self._side_flows(x, t)[0]
        speeds = self._speeds(x, t, flows)[:, self._leaders]
        # With a latent stage between the switch and its level, swings shrink and quicken for ever.
        unmoved = np.abs(speeds[1:]).max(axis=0) <= 1e-12 * np.abs(flows[1:]).max()
        self._indirect = ringing[self._leaders] & unmoved
        drift = self._drift(x, t, flows)
        if (loose := self._indirect & (drift[1:].diagonal() >= 0)).any():
            self._indirect &= ~loose
            drift = self._drift(x, t, flows)
        shares = _balanced(drift, sides)
        kept = (shares > 0) & (shares < 1)
        self._held = self._held + (shares >= 1) @ self._flips
        self._slide(self._flips[kept], self._leaders[kept], self._indirect[kept])
        self.shares = shares[kept]
        if kept.sum() > 1:
            self._require_additive(x, t)
        flows, indirect = flows[1:][kept], self._indirect
        pushes = drift[1:][kept][:, kept][indirect][:, indirect]
        return _solved(pushes.T, -speeds[0][kept][indirect]) @ flows[indirect]

    def _require_additive(self, x: np.ndarray, t: float) -> None:
        """Refuse where the limit depends on how the agents' switches are correlated."""
        sides = self._side_flows(x, t)[1]
        together = self._at(self._held + self._flips.sum(axis=0)).flows(x, t)
        apart = abs(together - sides.sum(axis=0)) > 1e-7 * abs(sides).sum(axis=0)
        for flow in np.flatnonzero(apart).tolist():
            raise ScenarioError(
                f"{self._field.scenario.source}: at t = {t:.6g} the counts are held at several "
                f"thresholds that act together on {self._field.table.describe(flow)}, so the ODE "
                "has no single solution. Simulate, or use a smooth function in place of a step."
            )

    def jacobian(self, x: np.ndarray, t: float, changes: Any) -> Jacobian:
        """Return the derivatives of `changes @ flows`, closely enough for Newton's method."""
        mixed = self._held + self.shares.clip(0, 1) @ self._flips
        slopes = self._at(mixed).flow_jacobian(x, t)
        whole, direct = slopes.combined(changes), ~self._indirect
        if not direct.any():
            return whole
        effects = self._gradient(x, t)[self._leaders[direct]] @ self._field.stoichiometry
        added = sparse.csr_array(self._side_flows(x, t)[0][1:][direct].T)
        weights = sparse.csr_array(_solved((effects @ added).toarray(), np.eye(direct.sum())))
        return whole.plus(-changes @ added, weights @ slopes.combined(effects).tocsr())


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(np.nan_to_num(matrix), right)[0]


def _balanced(drift: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Solve for the shares by projected Gauss-Seidel; a level that nothing pushes stays put."""
    for _ in range(500):
        before = shares.copy()
        for surface, column in enumerate(drift.T):
            speed, own = column[0] + shares @ column[1:], column[1 + surface]
            if own < 0:
                shares[surface] = np.clip(shares[surface] - speed / own, 0, 1)
            elif speed:
                shares[surface] = speed > 0
        if np.abs(shares - before).max() < 1e-12:
            break
    return shares
