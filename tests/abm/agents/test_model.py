import gc
import math
import weakref
from collections import Counter

import mesa
import numpy as np
import pytest
from scipy import stats

import abm
from tests.builders import build, sis, town
from tests.master_equation import SIGNIFICANCE, mean_is


def census(model):
    seen = Counter((person.location, person.state) for person in model.agents)
    return [
        [seen[city, state] for state in model.scenario.states] for city in model.scenario.cities
    ]


def lively():
    return abm.load("two-cities").with_values({"d": 0.05}).scaled(0.1)


class Listener(abm.Person):
    def __init__(self, model, **where):
        super().__init__(model, **where)
        self.heard, self.steps_taken = [], 0

    def step(self):
        self.steps_taken += 1

    def on_transition(self, event):
        assert event.time == self.model.time
        assert (event.new_state or event.old_state) == self.state
        assert (event.new_location or event.old_location) == self.location
        self.heard.append(event)


@pytest.mark.parametrize("person_class", [abm.Person, Listener])
def test_people_are_born_and_die_and_match_the_counts(person_class):
    scenario = lively()
    model = abm.EpidemicModel(scenario, rng=np.int64(3), person_class=person_class)
    assert isinstance(model, mesa.Model)
    founders = list(model.agents)
    model.run_until(20)
    runs = abm.simulate(scenario, 1, 3, [20])
    assert census(model) == runs.counts[0, 0].tolist()
    assert len({person.unique_id for person in model.agents}) == 300
    assert max(person.unique_id for person in model.agents) == 300 + runs.incidence[..., 5].sum()
    assert {person for person in founders if person.alive} == set(founders) & set(model.agents)
    dead = [person for person in founders if not person.alive]
    assert stats.binomtest(len(dead), 300, 1 - math.exp(-1)).pvalue > SIGNIFICANCE
    assert len(model.agents.select(lambda p: p.residence == "A")) == 150


def test_people_hear_what_the_line_list_records():
    model = abm.EpidemicModel(lively(), rng=3, person_class=Listener)
    founders = list(model.agents)
    model.run_until(10)
    lines = abm.trace(lively(), 3, until=10).line_list
    for person in {*founders, *model.agents}:
        own = lines[lines["person"] == person.unique_id]
        assert [(e.time, e.name) for e in person.heard] == list(
            zip(own.time, own.event, strict=True)
        )
        assert [e.infector.unique_id for e in person.heard if e.infection] == list(
            own.infector.dropna()
        )
    assert {person.steps_taken for person in founders if person.alive} == {10}


def test_steps_and_the_data_collector():
    collector = mesa.DataCollector({"time": "time"}, {"state": "state"})
    model = abm.EpidemicModel(sis(20, 2, 5), rng=1, dt=0.1, datacollector=collector)
    model.run_until(0.25)
    model.run_until(0.3)
    assert (model.steps, model.time) == (3, 0.3)
    model.run_until(0.35)
    model.step()
    assert collector.model_vars["time"] == pytest.approx([0, 0.1, 0.2, 0.3, 0.45])
    assert (collector.get_agent_vars_dataframe().loc[0, "state"] == "I").sum() == 5

    model = abm.EpidemicModel(sis(20, 2, 5), rng=1)
    while model.running:
        model.step()
    model.run_until(15)
    cases = abm.simulate(sis(20, 2, 5), 1, 1, range(16)).counts[0, :, 0, 1]
    assert model.datacollector.get_model_vars_dataframe()["I"].tolist() == cases.tolist()


def test_a_subclass_can_stop_the_run():
    class Brief(abm.EpidemicModel):
        def step(self):
            super().step()
            self.running = self.time < 3

    model = Brief(sis(20, 2, 5), rng=1)
    model.run_model()
    assert (model.time, model.steps) == (3, 3)


@pytest.mark.skipif(not hasattr(mesa.Model, "schedule_event"), reason="needs Mesa 3.5")
def test_mesa_events_meet_the_epidemic_at_their_time():
    model, seen = abm.EpidemicModel(sis(200, 2, 50), rng=1), []

    def look():
        seen.append(model.counts)

    model.schedule_event(look, at=2.5)
    model.run_until(4)
    assert (seen == abm.simulate(sis(200, 2, 50), 1, 1, [2.5]).counts[0]).all()


def test_rates_follow_a_change_between_steps(kernel):
    scenario, survivors = build("SIR", "I", ["I -> R : 1"], town(6, I=1)), []
    for replicate in range(400):
        model = abm.EpidemicModel(scenario, rng=1, replicate=replicate)
        model.step()
        model.agents.set("state", "I")
        model.run_until(1.5)
        survivors.append(model.counts[0, 1])
    assert mean_is(survivors, 6 * math.exp(-0.5))


def test_a_hook_acts_before_the_next_event(kernel):
    class Isolator(abm.Person):
        def on_transition(self, event):
            if event.infection:
                self.state = event.infector.state = "R"

    scenario = build("SIR", "I", ["S -> I : 1000 * I"], town(50, I=3))
    model = abm.EpidemicModel(scenario, rng=1, person_class=Isolator)
    model.step()
    assert census(model) == [[44, 0, 6]] == model.counts.tolist()


def test_people_can_be_moved_added_and_removed():
    model = abm.EpidemicModel(lively().with_values({"g": 0, "r": 0, "d": 0}), rng=1)
    model.step()
    for person in model.agents:
        person.location = "B"
    newcomers = [abm.Person(model, residence="B", state="I", location="A") for _ in range(500)]
    newcomers[0].remove()
    newcomers[1].residence = "A"
    model.run_until(5)
    assert (
        model.counts.sum(axis=1).tolist() == [499, 300] and census(model) == model.counts.tolist()
    )
    assert (newcomers[0].alive, newcomers[0].state) == (False, "I")
    with pytest.raises(abm.ScenarioError, match="Did you mean 'I'"):
        newcomers[1].state = "i"
    with pytest.raises(abm.ScenarioError, match="has died"):
        newcomers[0].state = "S"


def test_a_place_without_a_route_is_refused():
    model = abm.EpidemicModel(abm.load("turkey-two-patch"), rng=1)
    with pytest.raises(abm.ScenarioError, match="no round trip"):
        next(iter(model.agents)).location = "Second"


def test_finished_models_are_freed():
    model = abm.EpidemicModel(lively(), rng=1, person_class=Listener)
    model.run_until(2)
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


def test_tracked_people_take_under_64_bytes_each():
    model = abm.EpidemicModel(sis(200_000, 2, 100), rng=1)
    model.run_until(12)
    arrays = vars(model.roster.run.people).values()
    assert sum(getattr(array, "nbytes", 0) for array in arrays) < 64 * 200_000


@pytest.mark.skipif(not hasattr(mesa.Model, "schedule_event"), reason="needs Mesa 3.5")
def test_what_a_hook_schedules_happens_within_the_step(kernel):
    seen = {}

    class Delayed(abm.Person):
        def on_transition(self, event):
            self.model.schedule_event(self.look, after=0.01)

        def look(self):
            seen[self.model.time] = self.model.counts.tolist()

    scenario = sis(50, 2, 20)
    model = abm.EpidemicModel(scenario, rng=1, person_class=Delayed)
    model.run_until(3)
    assert len(seen) > 50 and max(seen) > 2.5
    assert list(seen.values()) == abm.simulate(scenario, 1, 1, list(seen)).counts[0].tolist()


def test_what_people_do_as_they_are_made_is_counted_at_time_0():
    class Immune(abm.Person):
        def __init__(self, model):
            super().__init__(model)
            self.state = "R"

    model = abm.EpidemicModel(build("SIR", "I", ["I -> R : 1"], town(6)), 1, person_class=Immune)
    model.step()
    assert model.datacollector.model_vars["R"] == [6, 6]


def test_an_added_person_of_another_class_steps_and_learns_their_infector(kernel):
    model = abm.EpidemicModel(build("SI", "I", ["S -> I : 100 * I"], town(1, I=1)), rng=1)
    model.step()
    (case,) = model.agents
    visitor = Listener(model, residence="Town")
    model.step()
    assert visitor.steps_taken == 1 and [event.infector for event in visitor.heard] == [case]


def test_an_observer_leaves_people_their_ids():
    watched, alone = (abm.EpidemicModel(lively(), rng=3) for _ in range(2))
    observer = mesa.Agent(watched)
    for model in (watched, alone):
        model.run_until(5)
    ids = sorted(watched.agents.get("unique_id"))
    assert ids == [observer.unique_id, *sorted(alone.agents.get("unique_id"))]


def test_a_model_interrupted_between_events_and_people_refuses_to_go_on(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    model = abm.EpidemicModel(sis(200, 2, 50), rng=1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("abm.engine.people.run._follow", interrupt)
        model.step()
    with pytest.raises(RuntimeError, match="interrupted"):
        model.step()


def test_people_who_were_only_partly_made_are_not_counted():
    class Fragile(abm.Person):
        def __init__(self, model):
            super().__init__(model)
            self.share = 1 / (self.unique_id - 5)

    model = abm.EpidemicModel(sis(20, 2, 5), rng=1, person_class=Fragile)
    with pytest.raises(ZeroDivisionError):
        len(model.agents)
    with pytest.raises(RuntimeError, match="interrupted"):
        len(model.agents)
