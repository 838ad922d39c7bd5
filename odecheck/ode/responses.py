"""The interventions in the ODE: its moves, and its triggers, which act where a count crosses."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from abm import Scenario, ScenarioError
from abm.errors import at
from abm.scenario import switches
from abm.scenario.diary import TURN, Diary
from abm.scenario.gauges import Comparison, Gauge
from abm.scenario.interventions import Active, Period
from abm.scenario.moves import Move
from odecheck.ode.crossing import first_crossing

# A count that rests on a threshold must not cross it by the solver's error alone. So `when` has to
# fail by this share before it can hold anew, and a `release` at the same level to hold by twice it.
_CLEARLY = 1e-9
_BRIEF, _MOST_BRIEF = 1e-6, 20  # of the duration, between turns that chatter; and how many


class Responses:
    """The state of a scenario's interventions along one solution, and their `diary`.

    A solution's state is the strata first and, if it counts them, each city's infections last.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self.diary = scenario, Diary(1, len(scenario.interventions))
        self._latest: dict[int, int] = {}  # each switch's last turn
        self._rules = scenario.switches.rules
        self._states = np.array([switches.FRESH] * len(self._rules), switches.STATE)
        tables = self._states.view(np.recarray), self._rules.view(np.recarray)
        self._records = list(zip(*tables, strict=True))
        self._waits: list[tuple[Any, ...]] = []
        self._ease = np.zeros(len(self._rules))  # of each release
        self._brief = np.zeros(len(self._rules), dtype=int)
        self._crossed = False

    @property
    def due(self) -> float:
        """The next time at which a trigger is known to act or be undone."""
        return float(self._states["due"].min(initial=math.inf))

    @property
    def watching(self) -> bool:
        """Whether a trigger waits for the counts."""
        return bool(self._waits)

    @property
    def endless(self) -> bool:
        """Whether a trigger has begun a move that repeats for ever."""
        return bool(self._for_ever().any())

    @property
    def settled(self) -> float:
        """The latest time at which a trigger acted or is known to, endless repeats aside."""
        times = np.append(self._states["due"][~self._for_ever()], self._states["start"])
        return float(times[times < math.inf].max(initial=0.0))

    def _for_ever(self) -> np.ndarray:
        unbounded = np.minimum(self._rules["turns"], self._rules["until"]) == math.inf
        return unbounded & (self._states["phase"] == switches.REPEATING)

    def in_force(self, period: Period) -> tuple[Active, ...]:
        """Return the interventions whose values apply now."""
        return self._scenario.switches.in_force(period, self._states)

    def enter(self, period: Period, state: np.ndarray) -> np.ndarray:
        """Return the state after a period's own moves."""
        for number in period.active:
            self.diary.note(number, 0, period.start)
        for move in period.moves:
            state, moved = self._moved(state, move, period.start)
            self.diary.note(move.number, 0, period.start, moved)
        return state

    def act(self, state: np.ndarray, time: float) -> np.ndarray:
        """Return the state once every trigger has done what it is to do at `time`."""
        while self._records:
            self._sense(state, time)
            if self.due > time:
                break
            for switch in np.flatnonzero(self._states["due"] <= time).tolist():
                state = self._turn(switch, state, time)
        self._crossed = False
        return state

    def _sense(self, state: np.ndarray, time: float) -> None:
        self._choose(time)
        for switch in np.flatnonzero(self.margins(state[None])[0] < 0):
            own, rule = self._records[switch]
            switches.sense(own, rule, time, own.phase in (switches.ARMED, switches.ACTIVE))
        self._choose(np.nextafter(time, math.inf))

    def _choose(self, time: float) -> None:
        """List what the switches wait for from `time` on: a comparison's holding, or failing."""
        watched = np.array([switches.watched(own, rule, time) for own, rule in self._records])
        watched[self._rules["until"] <= time] = switches.NOTHING
        phase = self._states["phase"]
        failing = (phase == switches.RESET) | (phase == switches.PENDING)
        ease = np.where(phase == switches.ACTIVE, self._ease, 0.0)
        ease[failing], self._waits = _CLEARLY, []
        for number, (when, release, gauge, *_) in self._scenario.switches.triggers.items():
            for kind, comparison in ((switches.WHEN, when), (switches.RELEASE, release)):
                own = np.flatnonzero((self._rules["intervention"] == number) & (watched == kind))
                if len(own):
                    groups = self._rules["group"][own]
                    self._waits.append((gauge, comparison, own, groups, ease[own], failing[own]))

    def _turn(self, switch: int, state: np.ndarray, time: float) -> np.ndarray:
        own, rule = self._records[switch]
        item, moved = self._scenario.interventions[rule.intervention], 0.0
        if own.phase == switches.ACTIVE:
            self.diary.turns["end"][self._latest[switch]] = time
        else:
            if own.phase == switches.PENDING:
                self._refuse_chatter(switch, time)
            if item.moves:
                state, moved = self._moved(state, item.moves[rule.group], time)
            elif item.trigger and item.trigger.release:
                gauge, release = item.trigger.gauge, item.trigger.release
                totals = gauge.rows(rule.group) @ self._read(state)
                level = _margin(gauge, release, totals, rule.group, -_CLEARLY) < 0 and self._crossed
                self._ease[switch] = -2 * _CLEARLY if level else 0.0
            self.diary.note(rule.intervention, 0, time, moved)
            end = time if item.moves else math.inf
            row = np.array([(0, rule.intervention, rule.city, time, end, moved)], TURN)
            self._latest[switch] = len(self.diary.turns)
            self.diary.turns = np.concatenate([self.diary.turns, row], dtype=TURN)
        switches.turn(own, rule)
        return state

    def _refuse_chatter(self, switch: int, time: float) -> None:
        own, rule = self._records[switch]
        brief = own.turns and time - own.start < _BRIEF * self._scenario.duration
        self._brief[switch] = self._brief[switch] + 1 if brief else 0
        if self._brief[switch] > _MOST_BRIEF:
            raise ScenarioError(
                f"{self._scenario.source}: in the ODE, interventions #{rule.intervention + 1} acts "
                f"again and again at t = {time:.6g}, with no time between its turns. Leave a gap "
                "between `when` and `release`, add a `delay`, or simulate."
            )

    def margins(self, states: np.ndarray) -> np.ndarray:
        """Return [state, switch], negative where what a switch waits for has happened."""
        found, read = np.ones((len(states), len(self._rules))), self._read(states)
        for gauge, comparison, own, groups, ease, failing in self._waits:
            totals = (gauge.members @ read.T).T.reshape(len(states), len(gauge.groups), -1)
            margin = _margin(gauge, comparison, totals[:, groups], groups, ease)
            found[:, own] = np.where(failing, margin, -margin - 1e-305)
        return found

    def crossing(self, path: Callable[[Any], np.ndarray], start: float, end: float) -> float | None:
        """Return the first time on a stretch of the solution at which a trigger has news."""
        found = first_crossing(lambda times: self.margins(path(times)), start, end)
        self._crossed = found is not None
        return found

    def _read(self, states: np.ndarray) -> np.ndarray:
        size, cities = self._scenario.strata.size, len(self._scenario.cities)
        return np.concatenate([states[..., :size], states[..., -cities:]], axis=-1)

    def _moved(self, state: np.ndarray, move: Move, time: float) -> tuple[np.ndarray, float]:
        people, state = state[move.source], state.copy()
        if move.size:
            totals = move.size.gauge.rows(move.size.group) @ self._read(state)
            with at(f"{self._scenario.source}: in the ODE"):
                move = move.sized(time, totals, move.arrives or people.any())
        if move.shares is not None:
            moved = move.shares * move.count
        elif move.count is None:
            moved = people * move.fraction
        else:
            moved = people if people.sum() <= move.count else people * (move.count / people.sum())
        if not move.arrives:
            state[move.source] -= moved
        if not move.leaves:
            np.add.at(state, move.target, moved)
        return state, float(moved.sum())


def _margin(
    gauge: Gauge, comparison: Comparison, totals: np.ndarray, groups: Any, ease: Any
) -> np.ndarray:
    """Return a comparison's margin, made finite; one that is undefined does not hold."""
    above, below = (gauge.value(side, totals, groups) for side in comparison[:2])
    with np.errstate(all="ignore"):
        margin = switches.margin(above, below, comparison.strict, ease)
    return np.minimum(np.fmax(margin, -1e100), 1e100)
