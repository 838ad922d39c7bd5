"""The cases that the ODE expects in each row of a table, for many parameter values at once."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import ODEintWarning, odeint

from abm import Scenario, ScenarioError
from abm.errors import unknown
from abm.scenario import expression as ex
from abm.scenario.functions import FUNCTIONS
from odecheck.fitting.cases import Cases
from odecheck.fitting.unknowns import Unknowns
from odecheck.ode.integration import Integrator
from odecheck.ode.meanfield import MeanField
from odecheck.ode.trajectory import sampled

_TOLERANCE = 1e-9
_MOST_BATCHED = 200  # strata; past this a sparse Jacobian is worth more than batching


def counted_transitions(scenario: Scenario, count: str | None) -> list[int] | None:
    """Return the transitions that `count` names: one, or all into a state. None is infections."""
    if count is None:
        if not any(rule.reported for rule in scenario.disease.rules):
            raise ScenarioError(
                f"{scenario.source}: no transition infects people. Name the one to count."
            )
        return None
    transitions, wanted = scenario.disease.transitions, "".join(count.split())
    arrows = [item.name.replace(" ", "") for item in transitions]
    chosen = [n for n, item in enumerate(transitions) if wanted in (arrows[n], item.target)]
    chosen = chosen or [
        n for n, item in enumerate(transitions) if item.any_stage and arrows[n] == f"any{wanted}"
    ]
    if not chosen:
        entered = dict.fromkeys(item.target for item in transitions if item.target)
        raise unknown("transition or entered state", count, [*scenario.transitions, *entered])
    return chosen


def _jumps(scenario: Scenario) -> bool:
    """Say whether a rate jumps as a count changes, which only the careful integrator follows."""
    rates = [item.rate for item in scenario.disease.transitions]
    rates += [journey.rate for journey in scenario.journeys]
    return any(
        isinstance(part, ex.Call) and FUNCTIONS[part.function].jumps and not ex.is_constant(part)
        for rate in rates
        for part in ex.walk(rate)
    )


class _Started(Integrator):
    """An integrator that starts from fractions of people, whatever the scenario's start."""

    def __init__(self, scenario: Scenario, start: np.ndarray) -> None:
        super().__init__(MeanField(scenario), tolerance=_TOLERANCE)
        self._start, self.steps_taken = start, 0

    def scheduled(self, *arguments: Any, **options: Any) -> Iterator[Any]:
        for step in super().scheduled(*arguments, **options):
            self.steps_taken += 1
            yield step

    def begin(self, counts: np.ndarray) -> np.ndarray:
        return super().begin(self._start)


class Expected:
    """Maps points [batch, key] to new cases [row, batch]; raises `ScenarioError` if it cannot.

    While `batched`, the points are solved as one system, which costs little more than one of them
    and gives them the same steps, so that their differences are free of the solver's error. That
    needs constant rates with no jump, and no interventions; otherwise they are solved one by one.
    `work` counts the solver's steps so far, or for a batch its evaluations of the rates.
    """

    def __init__(self, unknowns: Unknowns, cases: Cases, count: str | None) -> None:
        self.unknowns, self.cases, self.work = unknowns, cases, 0
        scenario = unknowns.scenario
        self._transitions = counted_transitions(scenario, count)
        self._times = np.unique([0.0, *cases.begin, *cases.end])
        steady = not (scenario.timed or scenario.interventions or _jumps(scenario))
        self.batched = steady and scenario.strata.size <= _MOST_BATCHED
        if self.batched:
            self._field = field = unknowns.variation.field
            counted = field.reported
            if self._transitions is not None:
                counted = np.isin(field.transition, self._transitions)
            by_city = np.equal.outer(np.arange(len(scenario.cities)), field.city) & counted
            self._changes = sparse.vstack([field.stoichiometry, 1.0 * by_city]).toarray().T

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the new cases [row, batch] at `points`."""
        starts = self.unknowns.starts(points)
        if self.batched:
            return self._rows(self._together(points, starts))
        scenarios = map(self.unknowns.scenario_at, points)
        return np.stack(list(map(self.alone, scenarios, starts)), axis=-1)

    def alone(self, scenario: Scenario, start: np.ndarray) -> np.ndarray:
        """Return the new cases [row] of one scenario, by the integrator that `solve` uses."""
        integrator = _Started(scenario, start)
        try:
            states = sampled(integrator, self._times)
        finally:
            self.work += integrator.steps_taken
        cities = len(scenario.cities)
        totals = states[:, -cities:]
        if self._transitions is not None:
            incidence = states[:, len(start) : -cities].reshape(len(states), cities, -1)
            totals = incidence[..., self._transitions].sum(axis=-1)
        return self._rows(totals[..., None])[:, 0]

    def _together(self, points: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return cumulative cases [time, city, batch]."""
        values = self.unknowns.variation.values(self.unknowns.changes(points))
        field, size = self._field.with_values(values), self._field.size
        width = self._changes.shape[1]

        def derivative(state: np.ndarray, time: float) -> np.ndarray:
            self.work += 1
            flows = field.flows(np.maximum(state.reshape(-1, width)[:, :size], 0), time)
            if not flows.min() > -1e-6:
                raise ScenarioError("a rate is negative or undefined.")
            return (flows @ self._changes).ravel()

        begun = np.pad(starts, ((0, 0), (0, width - size))).ravel()
        band = {"ml": width - 1, "mu": width - 1} if len(points) > 1 else {}
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            try:
                states = odeint(
                    derivative, begun, self._times, rtol=_TOLERANCE, atol=1e-9, mxstep=10**4, **band
                )
            except ODEintWarning:
                raise ScenarioError("the ODE cannot be followed to the last row.") from None
        return states.reshape(len(states), -1, width)[..., size:].transpose(0, 2, 1)

    def _rows(self, totals: np.ndarray) -> np.ndarray:
        """Turn cumulative cases [time, city, batch] into new cases [row, batch]."""
        cases = self.cases
        totals = np.concatenate([totals, totals.sum(axis=1, keepdims=True)], axis=1)
        begin, end = self._times.searchsorted([cases.begin, cases.end])
        new = np.maximum(totals[end, cases.city] - totals[begin, cases.city], 0)
        return np.where(cases.explained[:, None], new, cases.new[:, None])

    def with_slopes(
        self, point: np.ndarray, central: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the new cases [row] and their derivatives [row, key], by differences in bounds."""
        unknowns, keys = self.unknowns, len(point)
        relative = (1e-6 if self.batched else 1e-4) * (10 if central else 1)
        step = relative * np.maximum(abs(point), 0.01 * unknowns.size)
        up, down = np.minimum(step, unknowns.high - point), np.minimum(step, point - unknowns.low)
        if central:
            new = self(point + np.vstack([np.zeros(keys), np.diag(up), -np.diag(down)]))
            return new[:, 0], (new[:, 1 : keys + 1] - new[:, keys + 1 :]) / (up + down)
        step = np.where(up >= down, up, -down)
        new = self(point + np.vstack([np.zeros(keys), np.diag(step)]))
        return new[:, 0], (new[:, 1:] - new[:, :1]) / step
