"""Contact tracing: when a case is found, those whom they infected may be isolated."""

import abm
from abm.engine.seeds import choose_seed
from abm.errors import ScenarioError
from abm.progress import Progress
from experiments.commands.script import run_study
from experiments.report import Report
from experiments.studies import behaviour
from experiments.text import cell


class TracedPerson(abm.Person):
    """Remembers whom they infected. On their isolation, each is traced with chance `success`."""

    success = 0.7
    isolated = "Q"

    def __init__(self, model: abm.EpidemicModel) -> None:
        super().__init__(model)
        self.contacts: list[TracedPerson] = []

    def on_transition(self, event: abm.Event) -> None:
        """Note an infection with the infector, and trace on being isolated."""
        if isinstance(event.infector, TracedPerson):
            event.infector.contacts.append(self)
        found = [self] if event.kind == "change" and event.new_state == self.isolated else []
        while found:
            person = found.pop()
            for contact in person.contacts:
                ill = contact.alive and contact.state in self.model.scenario.infected
                if ill and self.random.random() < self.success:
                    contact.state = self.isolated
                    found.append(contact)
            person.contacts.clear()


def town() -> abm.Scenario:
    """Return an SEIR outbreak with R0 = 2, in which half the cases end by being found."""
    transitions = ["S -> E : 0.5 * I / N", "E -> I : 0.2", "I -> R : 0.125", "I -> Q : 0.125"]
    return abm.Scenario.from_dict(
        {
            "title": "An outbreak in which cases are found and isolated",
            "time_unit": "day",
            "duration": 200,
            "disease": {
                "states": list("SEIRQ"),
                "infected": ["E", "I"],
                "transitions": transitions,
            },
            "cities": {"Town": {"population": 2000, "initial": {"I": 10}}},
        }
    )


def study(
    success: float = TracedPerson.success,
    replicates: int = 20,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Report:
    """Compare an outbreak with and without tracing, which finds a contact with chance SUCCESS."""
    if not 0 <= success <= 1:
        raise ScenarioError(f"--success {success:g} is not a chance. Give a number from 0 to 1.")
    scenario, seed = town(), choose_seed(seed)
    traced = type("TracedPerson", (TracedPerson,), {"success": success})
    reporters = {
        "cases": lambda model: model.counts[0, 1:3].sum(),
        "ever infected": lambda model: model.counts[0, 1:].sum(),
    }
    people = {"no tracing": abm.Person, "tracing": traced}
    collected = behaviour.collect(scenario, people, reporters, replicates, seed, progress)
    most = collected.groupby(["people", "replicate"], sort=False)[list(reporters)].max()
    table = behaviour.outcomes(most.rename(columns={"cases": "most cases on a day"}))
    without, with_tracing = map(cell, table.frame["ever infected"])
    return Report(
        "Contact tracing",
        f"{with_tracing} people are infected with tracing, and {without} without.",
        tables=[table],
        figures=[behaviour.curves(scenario, collected)],
        scenario=scenario,
        seed=seed,
    )


if __name__ == "__main__":
    run_study(study)
