"""R0 when rates repeat (Bacaër and Guernaoui; Wang and Zhao).

It is the number by which transmission must be divided for cases to neither grow nor shrink over a
period: the one at which the leading Floquet multiplier of `F(t) / R0 - V(t)` is 1.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import brentq

from abm import ScenarioError
from odecheck.algebra import spectrum
from odecheck.algebra.jacobian import Jacobian
from odecheck.algebra.next_generation import Generations, Linearised
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.cycle import DiseaseFreeCycle, weighted
from odecheck.reproduction.linearisation import imported, linearise
from odecheck.reproduction.premises import require_premises
from odecheck.reproduction.stacked import linearise_batch
from odecheck.reproduction.timeline import Timeline
from odecheck.scope import require_infection

# Blanes and Moan's commutator-free Magnus method of order 4. A step is the product of two
# exponentials, each of a blend of the matrix at the two Gauss points, so stiffness does no harm.
NODES = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
BLENDS = 0.25 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 6
_DENSE = 100  # the most infected strata for which whole matrices are multiplied
_MOST_PANELS = 20_000

Growth = Callable[[float], float]
Jumps = dict[int, list[sparse.csr_array]]  # the moves of cases that come before each exponential


def averaged(cycle: DiseaseFreeCycle, new: np.ndarray | None = None) -> Linearised:
    """Return the means of F and V over a cycle, with the moves of cases as rates."""
    rule, timeline = list(cycle.rule()), cycle.timeline
    shares = np.array([share for _, _, share in rule])
    F, *rest = zip(*(linearise(f, cycle.at(t), t, new) for f, t, _ in rule), strict=True)
    V, shed = (sum(m * share for m, share in zip(part, shares, strict=True)) for part in rest)
    for move in (m for piece in cycle.pieces for m in piece.moves if timeline.of_cases(m)):
        V = V + (sparse.eye_array(F[0].shape[0]) - timeline.case_matrix(move)) / cycle.period
    return Linearised(weighted(list(F), shares), V, shed)


class PeriodicGeneration:
    """The `period`, `r0` and `growth_rate` of equations that repeat at a timeline's far end.

    `dfe` is the disease-free state as a period begins. `start` and `held` are as in
    `DiseaseFreeCycle`, and `new` as in `linearise`.
    """

    def __init__(
        self,
        timeline: Timeline,
        start: np.ndarray | None = None,
        held: bool = False,
        new: np.ndarray | None = None,
    ) -> None:
        require_infection(timeline.scenario)
        self.field, self._given, self._new = timeline.field, (timeline, start, held), new
        self.cycle = cycle = DiseaseFreeCycle(timeline, start, held)
        self.dfe, self.period = cycle.start, cycle.period
        samples = [(field, cycle.at(time), time) for field, time, _ in cycle.rule()]
        self.imports = any(imported(field, x, field.rates(x, t)) for field, x, t in samples)
        self._averaged = Generations(*averaged(cycle, new))
        for field, counts, time in samples:
            reached = self._averaged.lasting & self._averaged.born.any()
            require_premises(field, counts, reached, time)
        self._index, self._panels = np.flatnonzero(self._averaged.lasting), len(samples)
        self._levels: list[Growth] = []
        self._tolerance = 1e-7 if len(self._index) <= _DENSE else 1e-4

    def counting(self, new: np.ndarray) -> "PeriodicGeneration":
        """Return the same theory, with other flows taken to begin a generation."""
        return PeriodicGeneration(*self._given, new)

    @cached_property
    def r0(self) -> float:
        """The periodic R0."""
        guess = self._averaged.r0
        if guess in (0.0, math.inf):
            return guess
        return math.exp(self._refined(_balance, math.log(guess)))

    @cached_property
    def growth_rate(self) -> float:
        """The mean rate at which a few cases grow."""
        if not len(self._index):
            return 0.0
        return self._refined(lambda growth, _: growth(1.0), 0.0) / self.period

    def _refined(self, work: Callable[[Growth, float], float], value: float) -> float:
        """Halve the panels until `work(growth, last value)` stops changing."""
        level = 0
        while self._panels << level <= _MOST_PANELS:
            if level == len(self._levels):
                self._levels.append(self._growth(level))
            last, value = value, work(self._levels[level], value)
            error = abs(value - last) / 15  # halving a step of order 4 leaves a sixteenth
            if level and (value == last or error <= self._tolerance * max(1.0, abs(value))):
                return value
            level += 1
        raise ScenarioError(
            f"{self.field.scenario.source}: the rates change too often in one period of "
            f"{self.period:g} for R0 to be found. Use fewer changes, or a shorter period."
        )

    def _growth(self, level: int) -> Growth:
        """Return the log of the growth over a period, as a function of a factor on F."""
        cycle, index = self.cycle, self._index
        dense = self.field.scenario.strata.infected.sum() <= _DENSE
        steps: list[Any] = []
        jumps: Jumps = {}
        for piece, coarse in zip(cycle.pieces, cycle.edges, strict=True):
            count = len(coarse) - 1
            edges = np.interp(np.arange((count << level) + 1) / 2**level, range(count + 1), coarse)
            widths = np.diff(edges)
            times = (edges[:-1, None] + widths[:, None] * NODES).ravel()
            counts = np.array([cycle.at(time) for time in times])
            jumps[len(steps)] = [
                cycle.timeline.case_matrix(move)[index][:, index]
                for move in filter(cycle.timeline.of_cases, piece.moves)
            ]
            steps += (self._dense if dense else self._sparse)(piece.field, counts, times, widths)
        if not dense:
            return _SparseGrowth(steps, jumps, self._averaged.generation[index])
        new, transfer = np.swapaxes(steps, 0, 1)
        return lambda factor: _log_radius(factor * new - transfer, jumps)

    def _dense(
        self, field: MeanField, counts: np.ndarray, times: np.ndarray, widths: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Return the blends of F and V for each exponential, as arrays."""
        index = self._index
        arrivals, exposure, transfer = linearise_batch(field, counts, times[:, None], self._new)
        transfer = np.broadcast_to(transfer, (len(times), *transfer.shape[1:]))
        for sample in np.flatnonzero(~(field.rates(counts, times[:, None]) >= 0).all(axis=1)):
            linearise(field, counts[sample], times[sample])  # says which rate is at fault
        new, transfer = (
            np.einsum(
                "p,ij,pjab->piab",
                widths,
                BLENDS,
                stack[:, index][:, :, index].reshape(len(widths), 2, len(index), len(index)),
            ).reshape(-1, len(index), len(index))
            for stack in (arrivals @ exposure, transfer)
        )
        return zip(new, transfer, strict=True)

    def _sparse(
        self, field: MeanField, counts: np.ndarray, times: np.ndarray, widths: np.ndarray
    ) -> Iterator[tuple[Jacobian, sparse.csr_array]]:
        """Yield the same for a large system."""
        pairs = (linearise(field, x, t, self._new) for x, t in zip(counts, times, strict=True))
        index = self._index
        nodes = [(F.block(index, index), V[index][:, index]) for F, V, _ in pairs]
        for panel, width in enumerate(widths):
            (F, V), (G, W) = nodes[2 * panel : 2 * panel + 2]
            for a, b in width * BLENDS:
                both = Jacobian(
                    a * F.direct + b * G.direct,
                    sparse.hstack([a * F.response, b * G.response], format="csr"),
                    sparse.block_diag([F.nesting, G.nesting], format="csr"),
                    sparse.vstack([F.tallies, G.tallies], format="csr"),
                )
                yield both, a * V + b * W


def _log_radius(exponents: np.ndarray, jumps: Jumps) -> float:
    """Return the log of the spectral radius of a product of exponentials, the first rightmost."""
    size = exponents.shape[-1]
    shifts = np.linalg.eigvals(exponents).real.max(axis=1)  # taken out, so nothing overflows
    product, scale = np.eye(size), float(shifts.sum())
    for step, factor in enumerate(linalg.expm(exponents - shifts[:, None, None] * np.eye(size))):
        for jump in jumps.get(step, ()):
            product = jump @ product
        product = factor @ product
        if not (largest := np.abs(product).max()):
            return -math.inf
        product, scale = product / largest, scale + math.log(largest)
    return scale + math.log(max(np.abs(np.linalg.eigvals(product)).max(), 1e-300))


class _SparseGrowth:
    """The same for a large system, by carrying one vector round the period again and again."""

    def __init__(
        self, steps: list[tuple[Jacobian, sparse.csr_array]], jumps: Jumps, cases: np.ndarray
    ) -> None:
        self._cases, self._steps, self._jumps = cases + 1e-9, steps, jumps

    def _round(self, cases: np.ndarray, factor: float) -> tuple[np.ndarray, float]:
        scale, given = 0.0, cases
        for step, (new, transfer) in enumerate(self._steps):
            for jump in self._jumps.get(step, ()):
                if not (cases := jump @ cases).any():
                    return given, -math.inf
            # With the fastest exit taken out, the series has no terms that cancel.
            fastest = float(transfer.diagonal().max())
            pieces = 1 + int((fastest + factor * (new @ np.abs(cases)).sum()) // 200)
            for _ in range(pieces):
                term, order, total = cases, 0, cases
                while order <= fastest / pieces or abs(term).sum() > 1e-10 * abs(total).sum():
                    order += 1
                    term = (
                        (factor * (new @ term) - transfer @ term + fastest * term) / order / pieces
                    )
                    total = total + term
                size = abs(total).sum()
                cases, scale = total / size, scale + math.log(size) - fastest / pieces
        return cases, scale

    def __call__(self, factor: float) -> float:
        for _ in range(4):
            before = self._cases
            self._cases, scale = self._round(before, factor)
            if abs(self._cases - before).sum() < 1e-6:
                return scale

        def apply(cases: np.ndarray) -> np.ndarray:
            after, growth = self._round(cases / abs(cases).sum(), factor)
            return after * math.exp(growth - scale) * abs(cases).sum()

        root, cases = spectrum.leading(apply, len(self._cases), self._cases, 1e-7)
        self._cases = abs(cases) / abs(cases).sum()
        return scale + math.log(root)


def _balance(growth: Growth, guess: float) -> float:
    """Return the log of the divisor of F at which there is no growth; -inf if there is none."""
    known: dict[float, float] = {}

    def excess(log: float) -> float:
        if log not in known:
            known[log] = growth(math.exp(-log))
        return known[log]

    if guess == -math.inf or excess(guess) == -math.inf:  # a move takes every case
        return -math.inf
    step = math.copysign(0.01, excess(guess))
    while excess(guess) * excess(guess + step) > 0:
        guess, step = guess + step, 3 * step
        if abs(step) > 30:
            return math.copysign(math.inf, step)
    return brentq(excess, guess, guess + step, xtol=1e-9)
