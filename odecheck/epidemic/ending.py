"""Following the ODE until infection is over for good, or is seen not to end."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from abm import ScenarioError
from abm.scenario import expression as ex
from odecheck.epidemic.prospect import FEW, VANISHED, Prospect, prospect
from odecheck.ode.breakpoints import breakpoints
from odecheck.ode.integration import Integrator, OutOfWork, Step
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.premises import require_listed

_LONGEST = 1e4  # durations, or lifetimes at the slowest rate: an outbreak that lasts is endless
_SHARE = 0.3  # of an integration's usual budget
_MOST_PERIODS = 1000  # of interventions that repeat for ever
_PLANNED = 30  # durations, for which jumps in the rates add to the budget
_NOBODY = 1e-9  # people, at which a population has died out
_GROWN = 1e12  # times the people at the start


def to_the_end(integrator: Integrator) -> Iterator[Step]:
    """Yield the scenario's steps until infection is over; raise `ScenarioError` if it never is."""
    ending = _Ending(integrator)
    integrator.budget *= _SHARE
    integrator.planned = ending.planned
    try:
        for step in integrator.scheduled(ending.horizon):
            yield step
            if ending.reached(step):
                return
            if ending.hopeless(step):
                break
    except OutOfWork:
        if not ending.harmless():
            if ending.time < integrator.field.scenario.duration:
                raise
            raise ending.refusal(
                f"infection has not ended by t = {ending.time:.6g}, as far as the ODE was followed"
            ) from None
    if not ending.harmless():
        raise ending.refusal(f"infection still goes on at t = {ending.time:.6g}")


class _Ending:
    """What has been seen of an outbreak, which is looked at each time that its age doubles."""

    def __init__(self, integrator: Integrator) -> None:
        self._integrator, field = integrator, integrator.field
        self._scenario = scenario = field.scenario
        if scenario.last_import == math.inf:
            require_listed(field, 1.0 * scenario.initial * ~scenario.strata.infected)
            raise self.refusal("cases go on being imported")
        self._infected = scenario.strata.infected
        self._exposed = field.source[field.infection & (field.source >= 0)]
        self._repeats = any(i.repeat == math.inf and not i.trigger for i in scenario.interventions)
        self._quiet = max(_last_change(field), scenario.last_import)
        self.horizon = self._quiet + _LONGEST * max(scenario.duration, _lifetime(field))
        waits = [wait for t in scenario.switches.triggers.values() for wait in (t.delay, t.lasts)]
        self.horizon += 2 * sum(wait for wait in waits if wait < math.inf)
        self.planned = self._quiet + _PLANNED * scenario.duration
        self.time, self._next, self._periods, self._looks = 0.0, 0.0, 0, 0
        self._reached = np.zeros(field.size, dtype=bool)
        self._cases = np.zeros(field.size)
        self._history: list[tuple[float, float]] = []  # times, and the infections by then
        self._most = self._most_before = 0.0  # people open to infection, since each look
        self._before: tuple[Prospect, float] | None = None
        self._was_few = self._fading = self._steady = False
        self._peopled = np.zeros(len(scenario.cities), dtype=bool)
        self._highest = 0.0  # cases at any look
        self._largest = self._largest_before = np.zeros(len(scenario.cities))  # since each look

    def refusal(self, cause: str) -> ScenarioError:
        """Return the error for an infection that does not end."""
        return ScenarioError(
            f"{self._scenario.source}: {cause}, and there is no final size. "
            "Count up to a time instead."
        )

    def reached(self, step: Step) -> bool:
        """Take in a step, and say whether infection is over for good."""
        counts = step.state[: len(self._infected)]
        strata = self._scenario.strata
        people = np.bincount(strata.residence, counts * strata.living)
        self._largest = np.maximum(self._largest, people)
        self._peopled |= people > 0.01
        if (gone := self._peopled & (people < _NOBODY)).any():
            # In the ODE, any trace of people would go on infecting the vectors through I / N.
            empty = gone & (np.bincount(strata.location, counts * strata.living) < _NOBODY)
            lost = (strata.living & gone[strata.residence]) | (
                self._infected & empty[strata.location]
            )
            counts = counts * ~lost
        before, self._cases, self.time = self._cases, counts * self._infected, step.end
        infections = step.state[-len(self._scenario.cities) :].sum()
        self._history.append((step.end, infections))
        self._most = max(self._most, counts[self._exposed].sum())
        responses = self._integrator.responses
        if step.start == step.end and len(self._scenario.switches):
            self._repeats |= responses.endless
            self._quiet = max(self._quiet, responses.settled)
        self._periods += self._repeats and step.start == step.end
        if step.start < self._quiet or step.start == step.end:
            return False
        if (
            people.sum() < _NOBODY
            and gone.any()
            and not (self._repeats or responses.watching)
            and self._for_good(counts)
        ):
            return True
        self._reached |= self._cases > 0
        left = self._cases.sum()
        if not left:
            if self._repeats or not self._reached.any() or not 0 < before.sum() < FEW**2:
                return True
            self._next = 0.0  # they fell out of the range of floats, and could yet have come back
        few = left <= 1e4 * FEW and left <= before.sum()
        early = step.end < self._scenario.duration and self._before is not None and not few
        if (early or step.end < self._next) and few <= self._was_few:
            return False
        self._next, self._was_few = 2 * step.end - self._quiet, few or self._was_few
        if self._repeats:
            replaced, self._most_before = self._most > 1.001 * self._most_before, self._most
            self._most = 0.0
            self._steady = step.end > self.planned and self._lately() > max(
                0.4 * infections, self._scenario.initial.sum()
            )
            return left < VANISHED and not replaced
        many = max(0.01 * infections, 2 * left, 0.01)
        telling = self._before is None or infections - self._before[1] >= many
        self._fading = False
        if not (telling or few):
            return False
        field = self._integrator.field
        ahead = prospect(field, counts, step.end, step.end + self.horizon, self._reached)
        forgotten = telling and self._forgotten(ahead, infections, people)
        if ahead.finally_ and ((forgotten and not responses.watching) or not left):
            raise self.refusal("susceptibles are replaced, so infection stays or comes back")
        self._fading = few and not ahead.finally_
        return not left or (few and not ahead.ever and not self._may_respond(step))

    def _may_respond(self, step: Step) -> bool:
        """Say whether the uninfected, left to themselves, would bring a trigger news."""
        if not (responses := self._integrator.responses).watching:
            return False
        ahead = Integrator(self._integrator.field.without_infection(), tolerance=1e-8)
        ahead.budget, ahead.planned = _SHARE * ahead.budget, self.planned
        state = step.state.copy()
        state[: len(self._infected)] *= ~self._infected
        with suppress(OutOfWork):
            for later in ahead.steps(state, step.end, self.horizon):
                if (responses.margins(later.state[None]) < 0).any():
                    return True
                if self.hopeless(later):
                    break
        return False

    def _for_good(self, counts: np.ndarray) -> bool:
        """Say whether nobody is born or arrives, once no person is left among the `counts`."""
        field, scenario = self._integrator.field, self._scenario
        arriving = np.append(scenario.strata.living, False)[field.target]
        times = self.time + scenario.duration * np.linspace(0, 1, 200 if field.timed else 1)
        return not any((field.flows(counts, t)[arriving] > 0).any() for t in times)

    def _forgotten(self, ahead: Prospect, infections: float, people: np.ndarray) -> bool:
        """Say whether many infections have left the state in which the uninfected end as it was.

        That shows nothing while a city's `people` dwindle, as the disease may wipe them out.
        """
        before, self._before = self._before, (ahead, infections)
        falling = self._largest < 0.999 * self._largest_before
        if self._looks < 2 or self._cases.sum() > 1.01 * self._highest:  # too early for that test
            falling |= people < (1 - 1e-9) * self._largest_before
        self._highest = max(self._highest, self._cases.sum())
        self._largest_before, self._largest, self._looks = self._largest, people, self._looks + 1
        if before is None or before[0].mark is None or ahead.mark is None:
            return False
        if (falling & (people >= _NOBODY)).any():
            return False
        return np.allclose(ahead.mark, before[0].mark, rtol=1e-7, atol=1e-6)

    def hopeless(self, step: Step) -> bool:
        """Say whether there is no use in going further."""
        grown = step.state.max() > _GROWN * max(self._scenario.initial.sum(), 1)
        return grown or self._steady or self._periods > _MOST_PERIODS

    def harmless(self) -> bool:
        """Say whether the cases have long infected next to nobody, and are fading or carriers."""
        if self.time <= 2 * self._quiet or (self._cases.sum() < FEW and not self._fading):
            return False
        return self._lately() <= 1e-7 * self._history[-1][1]

    def _lately(self) -> float:
        """Return the infections in the later half of the time."""
        times, infections = np.transpose(self._history)
        return float(infections[-1] - np.interp(self.time / 2, times, infections))


def _lifetime(field: MeanField) -> float:
    """Return the longest mean wait for a transition whose rate is constant."""
    rates = field.rates(np.ones(field.size))
    constant = np.zeros(len(rates), dtype=bool)
    for group in field.groups:
        constant[group.span] = group.formula.constant
    return float((1 / rates[constant & (field.source >= 0) & (rates > 0)]).max(initial=0.0))


def _last_change(field: MeanField) -> float:
    """Return the time of the last intervention or jump in a rate, repeats for ever aside."""
    scenario, times = field.scenario, [0.0]
    for item in scenario.interventions:
        turns = 0 if item.repeat == math.inf or item.trigger else item.repeat - 1
        times += [item.after(t, turns) for t in (item.at, item.until) if t < math.inf]
    parts = {part for group in field.groups for part in ex.walk(group.rate)}
    times += [p.curves.stops[-1] for p in parts if isinstance(p, ex.Series) and not p.period]
    once = [p for p in parts if isinstance(p, ex.Call) and not any(map(_turns, ex.walk(p)))]
    far = max(times) + _LONGEST * scenario.duration
    return max([*times, *breakpoints(once, field, 0.0, far)])


def _turns(node: ex.Expression) -> bool:
    if isinstance(node, ex.Call):
        return node.function in ("sin", "cos", "mod", "floor") and ex.is_timed(node)
    return isinstance(node, ex.Series) and bool(node.period)
