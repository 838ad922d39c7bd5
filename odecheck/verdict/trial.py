"""What a part of the verdict is given: a scenario for each side, a seed and a budget."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid

import abm
from abm import Scenario
from abm.engine.seeds import derive
from abm.results.runs import Runs
from odecheck.ode.meanfield import MeanField
from odecheck.ode.trajectory import Solution
from odecheck.verdict.comparison import FIRST_RISK


@dataclass(frozen=True)
class Trial:
    """The scenario that the theory reads, and the one that the agents follow.

    `advance` hears of the events that have been simulated. A part may wrongly fail with chance
    `risk`, and simulates `effort` times what its pilot asks for.
    """

    theory: Scenario
    agents: Scenario
    seed: int
    budget: float
    workers: int | None
    advance: Callable[[float], None]
    risk: float = FIRST_RISK
    effort: float = 1.0

    def changed(self, change: Callable[[Scenario], Scenario]) -> "Trial":
        """Return the trial with the same change made to both scenarios."""
        theory = change(self.theory)
        agents = theory if self.agents is self.theory else change(self.agents)
        return replace(self, theory=theory, agents=agents)

    def scaled(self, factor: float) -> "Trial":
        """Return the trial with `factor` times the people."""
        return self.changed(lambda scenario: scenario.scaled(factor))

    def starting_from(self, counts: np.ndarray) -> "Trial":
        """Return the trial with these people in each stratum at time 0."""
        return self.changed(lambda scenario: scenario.starting_from(counts))

    def simulate(self, label: str, runs: int, times: np.ndarray, by_stratum: bool = False) -> Runs:
        """Run the agents, on a seed that is independent of every other label's."""
        seed = derive(self.seed, label)
        result = abm.simulate(self.agents, runs, seed, times, self.workers, by_stratum=by_stratum)
        self.advance(float(result.n_events.sum()))
        return result


def expected_events(scenario: Scenario, solution: Solution) -> np.ndarray:
    """Estimate the events in a run by each of a solution's times, which start at 0."""
    field = MeanField(scenario)
    uncounted = field.transition < 0  # travel, ageing and stages
    rates = [
        field.flows(counts, time)[uncounted].sum()
        for counts, time in zip(solution.by_stratum, solution.times, strict=True)
    ]
    transitions = solution.incidence.sum(axis=(1, 2))
    return transitions + cumulative_trapezoid(rates, solution.times, initial=0)


def round_scale(scale: float) -> float:
    """Round a scale to two figures, and to a whole number if that changes it little."""
    return float(f"{round(scale) if scale >= 3 else scale:.2g}")
