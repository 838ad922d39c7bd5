"""People who go home when they fall ill, and stay there."""

import abm
from abm.engine.seeds import choose_seed
from abm.progress import Progress
from experiments.commands.script import run_study
from experiments.report import Report
from experiments.studies import behaviour
from experiments.text import cell


class GoesHomeIll(abm.Person):
    """Goes home on falling ill, and turns back from any trip until well."""

    def on_transition(self, event: abm.Event) -> None:
        """Go home if ill and away."""
        if self.alive and self.state == "I":
            self.location = self.residence


def _cases(model: abm.EpidemicModel) -> int:
    return len(model.agents.select(lambda person: person.state == "I"))


def _cases_away(model: abm.EpidemicModel) -> int:
    return sum(p.state == "I" and p.location != p.residence for p in model.agents)


def study(
    replicates: int = 8,
    days: int = 100,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Report:
    """Compare the two cities with and without the ill going home."""
    scenario = abm.Scenario.from_dict(abm.load("two-cities").to_dict() | {"duration": days})
    scenario, seed = scenario.scaled(0.5), choose_seed(seed)
    people = {"travel on": abm.Person, "go home": GoesHomeIll}
    reporters = {"cases": _cases, "cases away": _cases_away}
    collected = behaviour.collect(scenario, people, reporters, replicates, seed, progress)
    days_ill = collected.groupby(["people", "replicate"], sort=False)[list(reporters)].sum()
    table = behaviour.outcomes(days_ill.set_axis(["days ill", "days ill and away"], axis=1))
    usual, careful = map(cell, table.frame["days ill"])
    return Report(
        "Going home when ill",
        f"People are ill for {careful} days in all if they go home, and {usual} if they travel on.",
        tables=[table],
        figures=[behaviour.curves(scenario, collected)],
        scenario=scenario,
        seed=seed,
    )


if __name__ == "__main__":
    run_study(study)
