"""`EpidemicModel` in the form that Mesa's SolaraViz makes and remakes."""

import threading
import time

import numpy as np

from abm.agents.model import EpidemicModel
from experiments.viewer.setup import Choice

LONGEST_FRAME_SECONDS = 20
IDLE_SECONDS = 0.2


class Session:
    """What one browser tab keeps from run to run: its sliders, and whether its page is drawn."""

    def __init__(self, choice: Choice) -> None:
        self.choice, self.drawn = choice, threading.Event()
        self.drawn.set()


class ViewedModel(EpidemicModel):
    """A run that stops at the end time, and keeps its `totals` by state at each step."""

    def __init__(self, session: Session, replicate: int = 0, choice: Choice | None = None) -> None:
        self.session, self.choice = session, choice or session.choice
        self.ode = self.choice.ode  # solved now, so that a failure leaves the last run on show
        setup, scenario = self.choice.setup, self.choice.scenario
        super().__init__(scenario, setup.seed, replicate=replicate, dt=setup.dt)
        self.totals: list[tuple[float, np.ndarray]] = [(0.0, self.counts.sum(axis=0))]

    @property
    def ended(self) -> bool:
        """Whether the run has reached the end time."""
        return self.time >= self.choice.setup.until * (1 - 1e-9)

    def step(self) -> None:
        """Advance one step, unless the run has ended."""
        # Play steps in a thread of its own. If it ran ahead, the page would never finish drawing.
        self.session.drawn.wait(LONGEST_FRAME_SECONDS)
        if self.ended:
            self.steps -= 1
            time.sleep(IDLE_SECONDS)
        else:
            super().step()
            self.totals.append((self.time, self.counts.sum(axis=0)))
        self.running = True  # or Mesa would disable Play for the run that a slider starts, too
