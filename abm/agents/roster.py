"""Keep `Person` objects in step with the rows of a tracked run."""

import weakref
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.agents import compatibility
from abm.agents.person import Event, Person, copied_by_roster
from abm.channels.table import NOBODY, causes
from abm.engine.people.journal import JournalledRun
from abm.engine.people.scope import untraceable
from abm.engine.run import BLOCK, Block
from abm.errors import RateError, ScenarioError

if TYPE_CHECKING:
    from abm.agents.model import EpidemicModel

News = list[tuple[Person, Event]]


class Roster:
    """The people of a model. Their objects are made only once something needs them."""

    def __init__(self, model: "EpidemicModel", person_class: type[Person]) -> None:
        self._model, self._class = model, person_class
        self.scenario = model.scenario
        self.run = JournalledRun(model.scenario, model.seed, model.replicate)
        self.stepping = self._hears = self._torn = False
        self._attend_to(person_class)
        self._causes = causes(model.scenario)
        self.newest_id = self._spare_id = 0
        self._persons: dict[int, Person] | None = None
        self._gone: weakref.WeakValueDictionary[int, Person] = weakref.WeakValueDictionary()
        self._vacant: tuple[int, int] | None = None  # the row and id of the Person being made

    def __getstate__(self) -> dict[str, Any]:
        self._require_whole()
        everyone = [*(self._persons or {}).values(), *self._gone.values()]
        attributes = [(person, vars(person)) for person in everyone if copied_by_roster(person)]
        return vars(self) | {"_gone": dict(self._gone), "attributes": attributes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for person, attributes in state.pop("attributes"):
            vars(person).update(attributes)
        vars(self).update(state, _gone=weakref.WeakValueDictionary(state["_gone"]))

    def overrides(self, method: str) -> bool:
        """Say whether the people have their own version of one of `Person`'s methods."""
        return getattr(self._class, method) is not getattr(Person, method)

    def _attend_to(self, kind: type[Person]) -> None:
        """From now on, call the hooks that a class of person has."""
        self.stepping |= kind.step is not Person.step
        if not self._hears and kind.on_transition is not Person.on_transition:
            self._hears = True
            if not untraceable(self.scenario):
                self.run.trace_infectors()

    def _whole(self, change: Callable[..., Any], *arguments: Any) -> Any:
        """Make a change that, if cut short, leaves the counts, rows and objects at odds."""
        self._require_whole()
        try:
            return change(*arguments)
        except BaseException as error:
            self._torn |= not isinstance(error, RateError)
            raise

    def _require_whole(self) -> None:
        if self._torn:
            raise RuntimeError(
                "this model was interrupted while its people were changing, so it cannot go on. "
                f"Make a new one; rng={self._model.seed} repeats it."
            )

    def prepare(self) -> None:
        """Make the people's objects, if they have not been made."""
        if self._persons is None:
            self._whole(self._make_everyone)

    def persons(self) -> dict[int, Person]:
        """Return everyone by row."""
        self._require_whole()
        self.prepare()
        assert self._persons is not None
        return self._persons

    def present_in(self, city: int) -> list[Person]:
        """Return the people who are in a city."""
        persons, people = self.persons(), self.run.people
        pools = people.pools[self.scenario.strata.location == city][["start", "size"]].tolist()
        rows = np.concatenate([people.arena[start : start + size] for start, size in pools])
        return [persons[row] for row in rows[np.argsort(people.ids[rows])].tolist()]

    def _make_everyone(self) -> None:
        self._persons, people = {}, self.run.people
        rows = np.flatnonzero(people.rows["stratum"][: people.stock["rows"][0]] != NOBODY)
        for row in rows[np.argsort(people.ids[rows])].tolist():
            self._make(row, int(people.ids[row]))

    def _make(self, row: int, identity: int) -> Person:
        self._vacant = row, identity
        return self._class(self._model)

    def enrol(
        self, person: Person, residence: str | None, state: str | None, location: str | None
    ) -> int:
        """Return the row of a `Person` being made, adding one to the epidemic if it is new."""
        persons, scenario = self.persons(), self.scenario
        if self._vacant is not None:
            (row, self.newest_id), self._vacant = self._vacant, None
        elif residence is None:
            raise ScenarioError("a new Person needs a home. Give its `residence`.")
        else:
            self.require_human(state := state or scenario.disease.living[0])
            row = self.move(NOBODY, self.newcomer(state, residence, location))
            self.newest_id = int(self.run.people.ids[row])
            self._attend_to(type(person))
        persons[row] = person
        return row

    def newcomer(self, state: str, residence: str, location: str | None, **rest: Any) -> int:
        """Return a new resident's stratum. One at home joins a route as anyone who arrives does."""
        strata = self.scenario.strata
        stratum = strata.find(state, residence, location, **rest)
        if not strata.has_commuters or location not in (None, residence):
            return stratum
        pairs = np.flatnonzero(strata.pair_residence == strata.residence[stratum])
        (pair,) = self._model.random.choices(pairs.tolist(), strata.pair_share[pairs].tolist())
        return int(strata.index(pair, strata.age[stratum], strata.compartment[stratum]))

    def require_human(self, state: str) -> None:
        """Refuse a state of another species."""
        disease = self.scenario.disease
        if disease.species.get(state, "people") != "people":
            raise ScenarioError(
                f"{state!r} is among the {disease.species[state]}, and a person cannot be. "
                f"Use one of {', '.join(disease.people)}."
            )

    def is_alive(self, row: int) -> bool:
        """Say whether a person in the model is among the living."""
        return not self.scenario.disease.dead or bool(
            self.scenario.strata.living[self.stratum(row)]
        )

    def spare_id(self) -> int:
        """Return an id for another kind of agent. It is negative, to leave people theirs."""
        self._spare_id -= 1
        return self._spare_id

    def stratum(self, row: int) -> int:
        """Return the stratum of a person in the model."""
        return int(self.run.people.rows["stratum"][row])

    def move(self, row: int, target: int) -> int:
        """Change a person now; see `TrackedRun.change`."""
        return self._whole(self.run.change, row, target, self._model.time)

    def dismiss(self, person: Person) -> None:
        """Take a person out of the epidemic now."""
        row, stratum = person.engine_row, self.stratum(person.engine_row)
        self.move(row, NOBODY)
        self._retire(row, stratum)

    def _retire(self, row: int, stratum: int) -> Person:
        person = self.persons().pop(row)
        person.engine_row, person.last_stratum = NOBODY, stratum
        self._gone[person.unique_id] = person
        return person

    def advance(self, until: float) -> bool:
        """Run up to `until`, and say so; or less far, if a hook schedules something sooner.

        Code of the user's never sees the run ahead of its event.
        """
        if self._class is not Person:
            self.prepare()
        singly = self._hears or self.overrides("__init__") or self.overrides("remove")
        blocks = self._follow(until, singly)
        while not (singly and self._model.time < until and self._due_before(until)):
            if (news := self._whole(next, blocks, None)) is None:
                return True
            for person, event in news:
                if person.engine_row != NOBODY or event.new_state is None:
                    person.on_transition(event)
        return False

    def _due_before(self, time: float) -> bool:
        return compatibility.next_due(self._model) < time

    def _follow(self, until: float, singly: bool) -> Iterator[News]:
        """Bring the objects up to each block of events, and yield what people are to hear."""
        for block, trail in self.run.trails(until, 1 if singly else BLOCK):
            if singly and len(trail):
                self._model.time = float(block.log["time"][0])
            if self._hears:
                yield self._news(block, trail)
                continue
            if self._persons is not None:
                channels = block.table[block.log["channel"]]
                leaves = (trail["row"] != NOBODY) & (channels["target"] == NOBODY)
                for event in np.flatnonzero(leaves | (trail["newborn"] != NOBODY)):
                    self._turn_over(channels[event], trail[event])
            yield []

    def _turn_over(self, channel: Any, mark: Any) -> tuple[Person | None, Person | None]:
        """Return who died and who was born in an event, having seen to their objects."""
        dead = born = None
        if mark["row"] != NOBODY:
            dead = self._retire(int(mark["row"]), int(channel["source"]))
            dead.remove()
        if channel["newborn"]:
            born = self._make(int(mark["newborn_row"]), int(mark["newborn"]))
        return dead, born

    def _news(self, block: Block, trail: np.ndarray) -> News:
        persons, news, strata = self.persons(), [], self.scenario.strata
        for number, mark in zip(block.log["channel"].tolist(), trail, strict=True):
            if mark["row"] == mark["newborn"] == NOBODY:  # a vector's, or a reservoir's
                continue
            channel = block.table[number]
            source, target = int(channel["source"]), int(channel["target"])
            cause = block.move or self._causes[channel["cause"]]
            infector = persons.get(int(mark["infector_row"]))
            caught = {"infection": bool(channel["infection"]), "infector": infector}
            if infector is None and (met := mark["infector_stratum"]) != NOBODY:
                caught["via"] = self.scenario.states[strata.state[met]]
            if channel["newborn"] or target == NOBODY:
                dead, born = self._turn_over(channel, mark)
                if dead:
                    kind = "death" if strata.living[source] else "removal"
                    news.append((dead, self._event(cause.name, kind, source, NOBODY)))
                if born:
                    news.append((born, self._event(cause.name, "birth", NOBODY, target, **caught)))
                continue
            kind = "change" if block.move else getattr(cause, "kind", "travel")
            if strata.living[source] and not strata.living[target]:
                kind = "death"
            event = self._event(cause.name, kind, source, target, **caught)
            if kind != "change" or event.old_state != event.new_state:  # not just a new stage
                news.append((persons[int(mark["row"])], event))
        return news

    def _event(self, name: str, kind: str, source: int, target: int, **caught: Any) -> Event:
        scenario = self.scenario
        strata, ends = scenario.strata, dict(caught)
        for when, stratum in (("old", source), ("new", target)):
            present = stratum != NOBODY
            ends[f"{when}_state"] = scenario.states[strata.state[stratum]] if present else None
            ends[f"{when}_location"] = (
                scenario.cities[strata.location[stratum]] if present else None
            )
        return Event(time=self._model.time, name=name, kind=kind, **ends)
