"""The ways in which one person at a time can change a small scenario's counts."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise

import numpy as np

from abm.errors import RateError, ScenarioError
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.cycle import panels
from odecheck.reproduction.repetition import NotPeriodic
from odecheck.reproduction.timeline import Timeline

_SPREAD = 6  # moments that are kept, besides one for each set of open flows


def checked_flows(field: MeanField, states: np.ndarray, time: float) -> np.ndarray:
    """Return the flows [state, flow], refusing a rate that is negative or undefined."""
    rates = field.flows(states, time)
    wrong = ~np.isfinite(rates) | (rates * field.scenario.duration < -1e-9)
    if wrong.any():
        state, flow = np.argwhere(wrong)[0]
        people = field.scenario.strata.by_location(states[state])[field.city[flow]]
        present = ", ".join(map("{} = {:.0f}".format, field.scenario.states, people))
        when = f" at t = {time:.6g}" * field.timed
        raise RateError(
            f"{field.scenario.source}: the rate of {field.table.describe(flow)} is "
            f"{rates[state, flow]:g}{when} when {present}. Make it finite and 0 or more."
        )
    return rates


class Ways:
    """A timeline's flows, and then its moves as one flow for each stratum that they take from.

    Where rates change, `rates` and `flows` only say which are ever open. `spans` has the flows of
    each move, by the `id` of its `target`.
    """

    def __init__(self, timeline: Timeline) -> None:
        field, scenario = timeline.field, timeline.scenario
        self.timeline, self.scenario, self.size = timeline, scenario, field.size
        moves = [move for item in timeline.items for move in item.moves]
        self.source = np.concatenate([field.source, *(move.source for move in moves)])
        self.target = np.concatenate([field.target, *(move.target for move in moves)])
        ends = np.cumsum([len(field.source), *(len(move.source) for move in moves)])
        self.spans = {
            id(m.target): range(*span) for m, span in zip(moves, pairwise(ends), strict=True)
        }
        self._moved = slice(ends[0], None)
        self.reported = np.append(field.reported, np.zeros(ends[-1] - ends[0], dtype=bool))
        end = scenario.duration
        with suppress(NotPeriodic):
            end = timeline.far[0] + (timeline.far[1] or end)
        self._moments = (
            _moments(timeline, end) if scenario.timed or timeline.items else [(field, 0.0)]
        )
        # Arrivals stop once all who are ever to arrive could have done so.
        species, self._room = scenario.strata.species, np.zeros(len(self.source))
        if arriving := [item for item in timeline.items if any(m.arrives for m in item.moves)]:
            if any(item.repeat == math.inf for item in arriving):
                raise ScenarioError(
                    f"{scenario.source}: arrivals that repeat for ever leave the population "
                    "unbounded, so the master equation has infinitely many states. Give them a "
                    "`repeat`, or simulate."
                )
            room = np.bincount(species, scenario.initial)
            last = max(item.last for item in arriving)
            for piece in timeline.pieces(0.0, math.nextafter(last, math.inf)):
                for move in filter(lambda move: move.arrives, piece.moves):
                    room[species[move.target[0]]] += math.ceil(move.count)
            self._room = room[species[self.target]]

    @cached_property
    def change(self) -> np.ndarray:
        """What each flow adds [flow, stratum]."""
        ends = self.timeline.field.ends
        return (ends(self.target) - ends(self.source)).T.toarray().astype(np.int64)

    def _with_moves(self, found: Sequence[np.ndarray], x: np.ndarray, people: bool) -> np.ndarray:
        rates, source = (
            found[0] if len(found) == 1 else np.fmax.reduce(found),
            self.source[self._moved],
        )
        if not len(source):
            return rates
        present = x[..., source] > 0 if people else True
        species = self.scenario.strata.species
        kin = (x @ np.eye(species.max() + 1)[species])[..., species[self.target[self._moved]]]
        moves = np.where(source < 0, kin < self._room[self._moved], present)
        return np.concatenate([rates, moves], axis=-1)

    def rates(self, x: np.ndarray) -> np.ndarray:
        """Return each flow's rate per person at counts [..., stratum]."""
        return self._with_moves([f.rates(x, t) for f, t in self._moments], x, people=False)

    def flows(self, x: np.ndarray, checked: bool = False) -> np.ndarray:
        """Return each flow's rate at counts [..., stratum]."""
        found = [checked_flows(f, x, t) if checked else f.flows(x, t) for f, t in self._moments]
        return self._with_moves(found, x, people=True)


def _moments(timeline: Timeline, end: float) -> list[tuple[MeanField, float]]:
    """Return a few moments up to `end`, such that a flow that ever opens is open at one."""
    moments = [
        (piece.field, (low + high) / 2)
        for piece in timeline.pieces(0.0, end)
        for low, high in pairwise(panels(piece, end / 16) if piece.field.timed else piece[:2])
    ]
    start = timeline.scenario.initial
    probes = np.array([start, start + 1, 0 * start + 1, 0 * start + start.sum()], dtype=float)
    kinds = {(field.rates(probes, time) > 0).tobytes(): (field, time) for field, time in moments}
    return list(dict.fromkeys([*kinds.values(), *moments[:: 1 + len(moments) // _SPREAD]]))
