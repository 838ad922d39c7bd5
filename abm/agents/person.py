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
        kind: "change", "birth", "death", "travel" or "ageing".
        old_state: The state before; None at birth.
        new_state: The state after; None at death.
        old_location: The city before; None at birth.
        new_location: The city after; None at death.
        infection: Whether this made the person a new case.
        infector: Who infected them; None for an import, or where there is no transmission tree.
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


class Person(mesa.Agent):
    """One person. Setting `state`, `location` or `residence` changes the rates from that instant.

    The model makes one for everyone in the scenario, as `person_class(model)`. Making one
    yourself, with a `residence`, adds a person, and `remove()` takes one out. Subclasses may
    keep their own attributes and override `step` and `on_transition`.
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
        """Act at the end of each model step. People take their turns in random order."""

    def on_transition(self, event: Event) -> None:
        """Hear of one of this person's own events, at its time and before the next.

        It may change anybody. Changes made by code are not heard of.
        """

    def remove(self) -> None:
        """Take the person out of the epidemic and the model."""
        if self.alive:
            self.model.roster.dismiss(self)
        super().remove()

    @property
    def alive(self) -> bool:
        """Whether the person is still in the model. The dead keep their last state and place."""
        return self.engine_row != NOBODY

    @property
    def _stratum(self) -> int:
        return self.model.roster.stratum(self.engine_row) if self.alive else self.last_stratum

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
            vars(self)["cell"] = cell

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
    def age_group(self) -> str | None:
        """The age group, or None in a scenario without ages."""
        scenario = self.model.roster.scenario
        return scenario.ages[scenario.strata.age[self._stratum]] if scenario.ages else None

    @age_group.setter
    def age_group(self, group: str) -> None:
        self._change(age=group)

    @property
    def traits(self) -> dict[str, float]:
        """The `infectiousness` and `susceptibility` of a living person; 1 unless they vary."""
        table = self.model.roster.run.people.traits
        banks = {"infectiousness": op.INFECTIOUSNESS, "susceptibility": op.SUSCEPTIBILITY}
        self._require_alive()
        return {
            name: float(table[self.engine_row, bank]) if table.size else 1.0
            for name, bank in banks.items()
        }

    def _require_alive(self) -> None:
        if not self.alive:
            raise ScenarioError(f"person {self.unique_id} has died. Check `alive` first.")

    def _change(self, **new: Any) -> None:
        self._require_alive()
        scenario = self.model.roster.scenario
        state, stage = scenario.disease.compartments[scenario.strata.compartment[self._stratum]]
        now: dict[str, Any] = {
            "residence": self.residence,
            "location": self.location,
            "age": self.age_group,
        }
        target = scenario.strata.find(**({"state": state, "stage": stage} | now | new))
        self.model.roster.move(self.engine_row, target)

    def __repr__(self) -> str:
        where = self.model.roster.scenario.strata.describe(self._stratum)
        return f"<{type(self).__name__} {self.unique_id}: {where}{'' if self.alive else ', dead'}>"
