"""`EpidemicModel` in the form that Mesa's SolaraViz makes and remakes."""

from dataclasses import dataclass

import numpy as np

from abm import Scenario, ScenarioError
from abm.agents.model import EpidemicModel
from abm.errors import quoted
from experiments.viewer.setup import Choice


@dataclass(eq=False)
class Session:
    """The sliders of one browser tab, for Mesa's Reset button to find."""

    choice: Choice


class _Overlooked(Scenario):
    """A scenario that is false, or Mesa 3.5's page would insist that it be Mesa's own kind."""

    def __init__(self, scenario: Scenario) -> None:
        vars(self).update(vars(scenario))

    def __bool__(self) -> bool:
        return False


class ViewedModel(EpidemicModel):
    """A run that stops at the end time, and keeps its `totals` by state at each step."""

    def __init__(self, session: Session, rng: int | str) -> None:
        if not str(rng).strip().isdecimal():
            raise ScenarioError(f"the seed {quoted(rng)} cannot be used. Give a whole number.")
        self.choice = session.choice
        self.ode = self.choice.ode  # solved now, so that a failure leaves the last run on show
        super().__init__(_Overlooked(self.choice.scenario), int(rng), dt=self.choice.setup.dt)
        self.totals: list[tuple[float, np.ndarray]] = [(0.0, self.counts.sum(axis=0))]

    def step(self) -> None:
        """Advance one step."""
        super().step()
        self.totals.append((self.time, self.counts.sum(axis=0)))
        self.running = self.time < self.choice.setup.until * (1 - 1e-9)
