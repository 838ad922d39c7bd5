"""The Mesa agent for one person."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from abm.agents.compatibility import mesa
from abm.channels import terms as op
from abm.channels.table import NOBODY
from abm.errors import ScenarioError

if TYPE_CHECKING:
    from abm.agents.model import EpidemicModel


@dataclass(frozen=True, kw_only=True)
class Event:
    """What has just happened to a person.

    Attributes:
        time: When.
        name: The transition's arrow, such as "S -> I"; or "travel", "return" or "ageing".
        kind: "change", "birth", "death", "travel" or "ageing"; or "removal", when one of the
            `dead` stops being counted.
        old_state: The state before; None at birth.
        new_state: The state after; None if the person is no longer counted.
        old_location: The city before; None at birth.
        new_location: The city after; None if the person is no longer counted.
        infection: Whether this made the person a new case.
        infector: Who infected them; None for an import, for an infection `via` something, or
            where there is no transmission tree.
        via: The state of the vector or reservoir that infected them, if one did.
    """

    time: float
    name: str
    kind: str
    old_state: str | None
    new_state: str | None
    old_location: str | None
    new_location: str | None
    infection: bool = False
    infector: "Person | None" = None
    via: str | None = None


class Person(mesa.Agent):
    """One person. Setting `state`, `location` or `residence` changes the rates from that instant.

    The model makes one for everyone in the scenario, as `person_class(model)`. Making one
    yourself, with a `residence`, adds a person, and `remove()` takes one out. Subclasses may
    keep their own attributes and override `step` and `on_transition`.

    Args:
        model: The model that the person is in.
        residence: The home of a person whom you add.
        state: Their state; the first state of the living by default.
        location: Where they are; at home by default.
    """

    model: "EpidemicModel"

    def __init__(
        self,
        model: "EpidemicModel",
        residence: str | None = None,
        state: str | None = None,
        location: str | None = None,
    ) -> None:
        self.engine_row = model.roster.enrol(self, residence, state, location)
        self.last_stratum = NOBODY
        super().__init__(model)

    def step(self) -> None:
        """Act at the end of each model step. The living take their turns in random order."""

    def on_transition(self, event: Event) -> None:
        """Hear of one of this person's own events, at its time and before the next.

        It may change anybody. Changes made by code are not heard of.
        """

    def remove(self) -> None:
        """Take the person out of the epidemic and the model."""
        if self.engine_row != NOBODY:
            self.model.roster.dismiss(self)
        super().remove()

    @property
    def alive(self) -> bool:
        """Whether the person is in the model, and not in one of the `dead` states.

        Those who have left the model keep their last state and place.
        """
        roster = self.model.roster
        return self.engine_row != NOBODY and roster.is_alive(self.engine_row)

    @property
    def _stratum(self) -> int:
        row = self.engine_row
        return self.last_stratum if row == NOBODY else self.model.roster.stratum(row)

    @property
    def state(self) -> str:
        """The disease state. A new one is entered at its first stage."""
        scenario = self.model.roster.scenario
        return scenario.states[scenario.strata.state[self._stratum]]

    @state.setter
    def state(self, state: str) -> None:
        if state != self.state:
            self._change(state=state, stage=0)

    @property
    def location(self) -> str:
        """The city where the person is: home, or one that a round trip from home reaches."""
        scenario = self.model.roster.scenario
        return scenario.cities[scenario.strata.location[self._stratum]]

    @location.setter
    def location(self, city: str) -> None:
        self._change(location=city)

    @property
    def cell(self) -> Any:
        """Their city's cell in `model.space`. Setting another sets `location`."""
        if "cell" in vars(self):
            return vars(self)["cell"]
        city = int(self.model.roster.scenario.strata.location[self._stratum])
        return None if self.engine_row == NOBODY else self.model.space[city]

    @cell.setter
    def cell(self, cell: Any) -> None:
        if getattr(getattr(cell, "_agents", None), "model", None) is self.model:
            self.location = cell.properties["name"]
        else:  # a subclass's own use of the name
            self.__dict__["cell"] = cell

    @property
    def residence(self) -> str:
        """The city where the person lives. Setting another also takes them there."""
        scenario = self.model.roster.scenario
        return scenario.cities[scenario.strata.residence[self._stratum]]

    @residence.setter
    def residence(self, city: str) -> None:
        if city != self.residence:
            self._change(residence=city, location=city)

    @property
    def commutes_to(self) -> str | None:
        """The city that they are a fixed commuter to, or None. Setting another takes them home."""
        strata = self.model.roster.scenario.strata
        if not strata.has_commuters:
            return vars(self).get("commutes_to")
        return strata.commutes_to(self._stratum) or None

    @commutes_to.setter
    def commutes_to(self, city: str | None) -> None:
        if not self.model.roster.scenario.strata.has_commuters:  # a subclass's own use of the name
            self.__dict__["commutes_to"] = city
        elif city != self.commutes_to:
            self._change(commutes_to=city or "", location=self.residence)

    @property
    def age_group(self) -> str | None:
        """The age group, or None in a scenario without ages."""
        scenario = self.model.roster.scenario
        return scenario.ages[scenario.strata.age[self._stratum]] if scenario.ages else None

    @age_group.setter
    def age_group(self, group: str) -> None:
        self._change(age=group)

    @property
    def traits(self) -> dict[str, float]:
        """Their `infectiousness` and `susceptibility`, while in the model; 1 unless these vary."""
        table = self.model.roster.run.people.traits
        banks = {"infectiousness": op.INFECTIOUSNESS, "susceptibility": op.SUSCEPTIBILITY}
        self._require_counted()
        return {
            name: float(table[self.engine_row, bank]) if table.size else 1.0
            for name, bank in banks.items()
        }

    def _require_counted(self) -> None:
        if self.engine_row == NOBODY:
            raise ScenarioError(f"person {self.unique_id} has died. Check `alive` first.")

    def _change(self, **new: Any) -> None:
        self._require_counted()
        scenario = self.model.roster.scenario
        state, stage = scenario.disease.compartments[scenario.strata.compartment[self._stratum]]
        now: dict[str, Any] = {
            "residence": self.residence,
            "location": self.location,
            "age": self.age_group,
        }
        self.model.roster.require_human(str(new.get("state", state)))
        where = {"state": state, "stage": stage} | now | new
        if "residence" in new:
            target = self.model.roster.newcomer(**where)
        else:
            where.setdefault("commutes_to", scenario.strata.commutes_to(self._stratum))
            target = scenario.strata.find(**where)
        self.model.roster.move(self.engine_row, target)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not copied_by_roster(self):
            return super().__reduce_ex__(protocol)
        return object.__new__, (type(self),), {"model": self.model}

    def __copy__(self) -> "Person":
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __repr__(self) -> str:
        where = self.model.roster.scenario.strata.describe(self._stratum)
        return f"<{type(self).__name__} {self.unique_id}: {where}{'' if self.alive else ', dead'}>"


def copied_by_roster(person: Person) -> bool:
    """Say whether the roster copies a person's attributes, as it does unless they have a way.

    People refer to each other, and following those references would overflow the stack.
    """
    kind = type(person)
    own_way = kind.__getstate__ is not object.__getstate__ or hasattr(kind, "__setstate__")
    return not own_way and isinstance(person.__getstate__(), dict)
