"""The Mesa model of one run."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.agents import compatibility
from abm.agents.compatibility import mesa
from abm.agents.person import Person
from abm.agents.roster import Roster
from abm.engine.seeds import choose_seed, derive, whole_number
from abm.errors import ScenarioError, quoted
from abm.results.actions import Acted, of_one
from abm.scenario.files import load
from abm.scenario.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd

_ROUNDING = 1e-9  # of a step: three steps of 0.1 reach 0.3


def _total(state: int, model: "EpidemicModel") -> int:
    return int(model.stratum_counts[model.roster.scenario.strata.state == state].sum())


class EpidemicModel(mesa.Model):
    """One exact run, person by person. While agents only watch, it replays a run of `simulate`.

    Args:
        scenario: What to simulate: a `Scenario`, or a path or shipped name to load.
        rng: The seed, kept as `seed`; or a NumPy generator, or None, to draw one.
        replicate: Which run of that seed.
        dt: The time that `step` advances by. It has no effect on the epidemic itself.
        person_class: `Person`, or a subclass.
        datacollector: Collected at time 0 and after each step. By default it has `time` and
            the number in each state.
        seed: Where Mesa's `batch_run` passes the seed, so that it leaves an `rng` among its
            parameters alone.

    Example:
        >>> model = EpidemicModel("sir", rng=1)
        >>> model.run_until(10)
        >>> model.steps, len(model.agents) == int(model.counts.sum())
        (10, True)
    """

    running: bool
    _time: float

    def __init__(
        self,
        scenario: Scenario | str | os.PathLike[str],
        rng: Any = None,
        *,
        replicate: int = 0,
        dt: float = 1.0,
        person_class: type[Person] = Person,
        datacollector: Any = None,
        seed: Any = None,
    ) -> None:
        scenario = scenario if isinstance(scenario, Scenario) else load(scenario)
        if rng is not None and seed is not None:
            raise ScenarioError("the seed is given twice, as rng and as seed. Give one.")
        rng, batched = seed if rng is None else rng, compatibility.in_batch_run()
        if rng is None and batched:
            compatibility.warn_of_lost_seed()
        if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
            rng = np.random.default_rng(rng).integers(10**12)
        if not 0 < dt < math.inf:
            raise ScenarioError(f"dt is {quoted(dt)}. Use a time of more than 0.")
        if not (isinstance(person_class, type) and issubclass(person_class, Person)):
            raise ScenarioError(f"person_class is {quoted(person_class)}. Subclass abm.Person.")
        self._epidemic, self.dt = scenario, float(dt)
        self.seed, self.replicate = choose_seed(rng), whole_number(replicate, "replicate")
        self._busy = False  # in the middle of a step
        super().__init__(rng=derive(self.seed, "mesa", self.replicate))
        compatibility.take_over_clock(self)
        self.step = self._counted_step  # type: ignore[method-assign]
        self.time = 0.0
        self._origin, self._ticks = 0.0, 0  # steps end at origin + ticks * dt
        self._due: float | None = None
        self._horizon, self._finished = scenario.duration, False
        self.roster = Roster(self, person_class)
        reporters: dict[str, Any] = {"time": "time"} | ({"rng": "seed"} if batched else {})
        # Mesa 3.4.1 and 3.4.2 refuse a partial, and a lambda cannot be pickled.
        reporters |= {name: [_total, [n, self]] for n, name in enumerate(scenario.states)}
        self.datacollector = datacollector or mesa.DataCollector(reporters)
        self._collector = self.datacollector
        self._started = False
        if any(item.at == 0 for item in scenario.interventions):
            self._advance(0.0)

    @property
    def scenario(self) -> Scenario:
        """The scenario being run."""
        return None if compatibility.page_is_asking() else self._epidemic  # type: ignore[return-value]

    @scenario.setter
    def scenario(self, scenario: Any) -> None:
        # Mesa 3.5 assigns an object of its own here as it starts.
        if isinstance(scenario, Scenario) and scenario is not self._epidemic:
            raise AttributeError("a model's scenario cannot be changed. Make a new model.")

    @property
    def time(self) -> float:
        """The time that the run has reached."""
        return self._time

    @time.setter
    def time(self, time: float) -> None:
        # Mesa's simulators set the clock, and expect the model to be there.
        if getattr(self, "_simulator", None) is not None and not self._busy and time > self._time:
            self._start()
            self._advance(float(time))
        else:
            compatibility.set_time(self, time)

    @functools.cached_property
    def space(self) -> Any:
        """The cities as a `mesa.discrete_space.Network`, whose cells hold the people present."""
        from abm.agents.space import city_network

        return city_network(self)

    @property
    def agents(self) -> Any:
        """The `AgentSet` of the people: the living, and those in `dead` states."""
        self.roster.persons()
        return super().agents

    @property
    def agents_by_type(self) -> Any:
        """The `AgentSet` of each class of agent."""
        self.roster.persons()
        return super().agents_by_type

    @property
    def agent_types(self) -> list[type]:
        """The classes of the agents."""
        return list(self.agents_by_type)

    @property
    def stratum_counts(self) -> np.ndarray:
        """The number now in each stratum."""
        if self.roster.overrides("__init__"):  # which may change people
            self.roster.prepare()
        return self.roster.run.head_counts

    @property
    def counts(self) -> np.ndarray:
        """The number now in each [city, state], by location, vectors and reservoirs too."""
        return self.scenario.strata.by_location(self.stratum_counts)

    @property
    def n_events(self) -> int:
        """The events so far."""
        return int(self.roster.run.ledger["events"])

    @property
    def acted(self) -> np.ndarray:
        """When each intervention first acted; inf if it has not yet."""
        return self._done().acted

    @property
    def moved(self) -> np.ndarray:
        """The people that each intervention has moved so far."""
        return self._done().moved

    def actions(self) -> "pd.DataFrame":
        """Return a row for each turn of a trigger so far, as `abm.Runs.actions` does."""
        return self._done().actions()

    def _done(self) -> Acted:
        done = of_one(self.roster.run.course.diary, int)
        return Acted(scenario=self._epidemic, seed=self.seed, **done)

    def register_agent(self, agent: Any) -> None:
        """Register an agent. A person's `unique_id` is their id in `abm.trace`."""
        identity = self.roster.newest_id if isinstance(agent, Person) else self.roster.spare_id()
        super().register_agent(agent)
        agent.unique_id = identity
        compatibility.forget_ids(self)

    def remove_all_agents(self) -> None:
        """Remove everyone."""
        self.roster.persons()
        super().remove_all_agents()

    def step(self) -> None:
        """Advance by `dt`, let each person take their `step`, and collect the data."""
        if self._due is None and compatibility.simulator_steps(self):
            if self.dt != 1:
                raise ScenarioError("Mesa 3.4's simulators step at whole times. Leave dt at 1.")
            self._due = self.time
        if self._due is None and self._tick(0) < self.time - _ROUNDING * self.dt:
            self._origin, self._ticks = self.time, 0
        end, self._due = self._tick(1) if self._due is None else self._due, None
        self._ticks += 1
        self._advance(end)
        if self.roster.stepping:
            with self._working():
                self.agents.select(agent_type=Person).shuffle_do(_step_if_alive)
        self._collector.collect(self)
        if self.time >= self._horizon - _ROUNDING * self.dt and self.running:
            self.running, self._finished = False, True

    def run_until(self, end_time: float) -> None:
        """Take steps up to `end_time`, and any part of one left over, while `running` holds."""
        if not self.time <= end_time < math.inf:
            raise ScenarioError(
                f"the time is {self.time:g}. Run until then or later, not {end_time}."
            )
        if self._finished:  # the scenario's duration is only a default
            self.running, self._finished = True, False
        self._start()
        self._horizon = max(self.scenario.duration, end_time + self.dt * (end_time > self._horizon))
        while self.running and self._tick(1) <= end_time + _ROUNDING * self.dt:
            ticks, self._due = self._ticks, min(self._tick(1), float(end_time))
            self.step()
            if self._ticks == ticks:
                raise RuntimeError("step() did not advance time. Have it call super().step().")
        if self.running or self._finished:
            self._advance(float(end_time))
        self._horizon = self.scenario.duration

    def run_for(self, duration: float) -> None:
        """Run on for `duration`."""
        self.run_until(self.time + duration)

    def run_model(self) -> None:
        """Run until the scenario's duration, or until `running` is set to False."""
        self.run_until(max(self.time, self.scenario.duration))

    def __getstate__(self) -> dict[str, Any]:
        if self._busy:
            raise RuntimeError(
                "a model cannot be copied from a hook or a scheduled event, as the rest of that "
                "step would be lost. Copy it between steps, or after run_until()."
            )
        return vars(self) | {"_next_event_id": compatibility.next_event_id(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        compatibility.continue_event_ids(self.__dict__.pop("_next_event_id"))

    def _advance_time(self, until: float) -> None:
        """Run on for one of Mesa 3.5's simulators."""
        if compatibility.wants_steps(self):
            self.run_until(until)
        else:
            self._start()
            self._advance(float(until))

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        busy, self._busy = self._busy, True
        try:
            yield
        finally:
            self._busy = busy

    def _tick(self, ahead: int) -> float:
        return self._origin + (self._ticks + ahead) * self.dt

    def _start(self) -> None:
        """Collect time 0 only now, so that a subclass's or a script's set-up is counted."""
        if not self._started:
            self._started = True
            self._collector.collect(self)

    def _counted_step(self) -> None:
        self._start()
        self.steps += 1
        type(self).step(self)

    def _advance(self, end: float) -> None:
        with self._working():
            while True:
                stop = max(self.time, min(end, compatibility.next_due(self)))
                if self.roster.advance(stop):
                    self.time = stop
                    if compatibility.next_due(self) <= stop:
                        compatibility.execute_next(self)
                    elif stop >= end:
                        return


def _step_if_alive(person: Person) -> None:
    if person.alive:
        person.step()
