"""The habits that Mesa's users bring. `.ci/run` repeats these on each version of Mesa."""

import copy
import doctest
import inspect
import itertools
import pickle
import warnings

import mesa
import pytest
from matplotlib.figure import Figure

import abm
from abm.agents import history, model
from tests.builders import build, sis

SCHEDULES = hasattr(mesa.Model, "schedule_event")
BATCH_SEEDS = "rng" in inspect.signature(mesa.batch_run).parameters
COPIES = [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))]


def cases(scenario, seed, times):
    return abm.simulate(scenario, 1, seed, times).counts[0, :, :, 1].sum(axis=1).tolist()


@pytest.mark.parametrize("module", [history, model])
def test_the_examples_run(module):
    failed, tried = doctest.testmod(module)
    assert tried and not failed


def batch(parameters, **keys):
    parameters = {"scenario": sis(200, 2, 50)} | parameters
    return mesa.batch_run(abm.EpidemicModel, parameters, display_progress=False, **keys)


@pytest.mark.parametrize("where", ["parameters", "argument"])
def test_batch_run_uses_its_seeds(where):
    if where == "argument" and not BATCH_SEEDS:
        pytest.skip("needs Mesa 3.4")
    rows = batch({"rng": [1, 2]}) if where == "parameters" else batch({}, rng=[1, 2])
    assert [row["rng"] for row in rows] == [1, 2]
    for row in rows:
        assert [row["I"]] == cases(sis(200, 2, 50), row["rng"], [row["time"]])


@pytest.mark.skipif(not BATCH_SEEDS, reason="needs Mesa 3.4")
def test_batch_run_says_when_mesa_has_overwritten_the_seed():
    with pytest.warns(UserWarning, match="no seed"):
        (row,) = batch({"seed": [1]})
    assert [row["I"]] == cases(sis(200, 2, 50), row["rng"], [row["time"]])


@pytest.mark.parametrize(
    ("kind", "at", "steps"), [("ABMSimulator", 3, 5), ("DEVSimulator", 2.5, 0)]
)
def test_a_simulator_takes_the_epidemic_with_it(kind, at, steps):
    from mesa.experimental import devs

    model, seen = abm.EpidemicModel(sis(200, 2, 50), rng=1), []
    if not steps and not hasattr(model, "_simulator"):
        pytest.skip("Mesa 3.3's DEVSimulator never touches the model")

    def look():
        seen.append(model.counts[0, 1])

    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        simulator = getattr(devs, kind)()
        simulator.setup(model)
        simulator.schedule_event_absolute(look, at)
        simulator.run_for(5)
    look()
    assert (model.time, model.steps) == (5, steps)
    assert seen == cases(model.scenario, 1, [at, 5])
    assert model.datacollector.model_vars["I"] == cases(model.scenario, 1, range(steps + 1))


class Restless(abm.Person):
    """Changes the epidemic from every place that code can."""

    def __init__(self, model, **where):
        super().__init__(model, **where)
        self.infectors = []

    def step(self):
        if self.random.random() < 0.05:
            self.location = self.residence
        elif self.random.random() < 0.02:
            Restless(self.model, residence="B", state="I")
            self.remove()

    def on_transition(self, event):
        if event.infector:
            self.infectors.append(event.infector)
            if SCHEDULES:
                self.model.schedule_event(self.recover, after=0.7)
        if event.new_state == "I" and self.random.random() < 0.2:
            self.recover()

    def recover(self):
        if self.alive:
            self.state = "S"


def eventful(rate="3 * I / N", **keys):
    return build(
        "SI",
        "I",
        [f"S -> I : beta * {rate}", "I -> S : 1", "* -> new S : 0.1"],
        {"A": {"population": 30, "initial": {"I": 10}}, "B": {"population": 20}},
        routes=[{"from": "A", "to": "B", "rate": 1, "return": 1}],
        parameters={"beta": 1},
        interventions=[
            {"at": 0, "every": 1, "move": "S -> I", "count": 2},
            {"at": 1, "move": "I -> S", "fraction": 0.3},
            {"at": 1.5, "until": 3, "set": {"beta": 2}},
        ],
        **keys,
    )


def everything(model):
    people = [
        (p.unique_id, p.state, p.cell.coordinate, p.traits, repr(getattr(p, "infectors", None)))
        for p in model.agents
    ]
    return model.time, model.steps, model.n_events, people, model.datacollector.model_vars


def check_copies(scenario, person_class):
    original, untouched = (
        abm.EpidemicModel(scenario, rng=1, person_class=person_class) for _ in range(2)
    )
    branch = original
    for number, time in enumerate((0, 0.4, 1, 2, 2, 3.3, 5)):
        branch = COPIES[number % 2](branch)
        for each in (original, untouched, branch):
            each.run_until(time)
            if time == 2:
                next(iter(each.agents)).state = "SI"[number % 2]
    assert everything(branch) == everything(original) == everything(untouched)
    assert all(person.model is branch for person in branch.space.agents)


@pytest.mark.parametrize("person_class", [abm.Person, Restless])
def test_a_copy_goes_on_with_the_same_history(kernel, person_class):
    check_copies(eventful(), person_class)


@pytest.mark.parametrize("person_class", [abm.Person, Restless])
def test_so_does_one_with_seasons_and_traits(person_class):
    trait = {"distribution": "gamma", "shape": 2}
    traits = {"infectiousness": trait, "susceptibility": trait}
    check_copies(eventful("(3 + 2 * sin(5 * t)) * I / N", individuals=traits), person_class)


@pytest.mark.parametrize("duplicate", COPIES)
def test_a_long_chain_of_people_can_be_copied(duplicate):
    people = list(abm.EpidemicModel(sis(3000, 2, 5), rng=1).agents)
    for person, friend in itertools.pairwise(people):
        person.friend = friend
        friend.remove()
    person = duplicate(people[0])
    assert list(person.model.agents) == [person]
    for _ in range(2999):
        person = person.friend
    assert (person.unique_id, person.state, person.alive) == (3000, "I", False)


def test_a_copy_that_cannot_be_faithful_is_refused(monkeypatch):
    class Copier(abm.Person):
        def step(self):
            copy.deepcopy(self.model)

    with pytest.raises(RuntimeError, match="between steps"):
        abm.EpidemicModel(sis(20, 2, 5), rng=1, person_class=Copier).step()
    model = abm.EpidemicModel(sis(20, 2, 5), rng=1)
    model.step()
    saved = pickle.dumps(model)
    model.roster.run.seed = 2
    with pytest.raises(abm.ScenarioError, match="does not repeat"):
        copy.deepcopy(model)
    monkeypatch.setattr("abm.engine.people.journal.ENGINE_VERSION", -1)
    with pytest.raises(abm.ScenarioError, match="engine version"):
        pickle.loads(saved)


def test_the_space_follows_the_people():
    model = abm.EpidemicModel(eventful(), rng=1)
    first, second = model.space.all_cells
    model.run_until(3)
    assert [len(cell.agents) for cell in (first, second)] == model.counts.sum(axis=1).tolist()
    assert {person.location for person in first.neighborhood.agents} == {"B"}
    traveller = first.agents[0]
    traveller.cell = second
    assert traveller.location == "B" and traveller in second.agents


def test_mesa_draws_the_space_and_accepts_the_model_on_a_page():
    solara = pytest.importorskip("solara")
    from mesa.visualization import SolaraViz, draw_space
    from mesa.visualization.components import AgentPortrayalStyle

    model, ax = abm.EpidemicModel(eventful(), rng=1), Figure().subplots()
    draw_space(model.space, lambda person: AgentPortrayalStyle(color="red"), ax=ax)
    assert len(ax.collections[0].get_offsets()) == 50
    page = SolaraViz(model, components=[], model_params={"scenario": model.scenario})
    solara.render(page, handle_error=False)[1].close()
