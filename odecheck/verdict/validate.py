"""The verdict on whether the agents agree with the theory."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from abm import Scenario, ScenarioError
from abm.engine.seeds import choose_seed, derive
from abm.errors import quoted
from abm.progress import Progress
from abm.results.result import Result
from abm.scenario.arguments import ScenarioLike, as_scenario
from odecheck.verdict.comparison import SECOND_RISK, Comparison, Outcome, Part, overall
from odecheck.verdict.imports import has_imports, without_imports
from odecheck.verdict.limit import check_limit
from odecheck.verdict.offspring import check_offspring
from odecheck.verdict.real_size import RealSize, examine_real_size
from odecheck.verdict.settling import check_settling
from odecheck.verdict.threshold import check_threshold
from odecheck.verdict.trial import Trial

BUDGET = 4e8
SMALLEST_BUDGET = 1e6
_SHARES = (0.17, 0.25, 0.02, 0.46, 0.1)  # of the budget, in the order that `validate` spends it


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Result):
    """What `validate` found.

    `outcome` is "pass", "fail" or "inconclusive". Each of `parts` has a `name`, an `outcome` and
    its `method` in words. `remarks` say where R0 or the ODE misleads at the real start and size,
    and `notes` what was left out.
    """

    seed: int = field(kw_only=True)
    budget: float
    parts: tuple[Part, ...]
    real_size: RealSize

    @property
    def outcome(self) -> Outcome:
        """The worst outcome of any part that applies."""
        return overall(part.outcome for part in self.parts)

    @property
    def passed(self) -> bool:
        """Whether every part that applies passed. Inconclusive is not a pass."""
        return self.outcome == Outcome.PASS

    @property
    def remarks(self) -> tuple[str, ...]:
        """Sentences on where the ODE or R0 misleads at the scenario's real size and start."""
        return (*(part.remark for part in self.parts if part.remark), *self.real_size.remarks)

    @property
    def events(self) -> int:
        """The events that were simulated."""
        return self.real_size.events + sum(part.events for part in self.parts)

    def _table(self) -> pd.DataFrame:
        return self.summary(most=None)

    def summary(self, most: int | None = 2) -> pd.DataFrame:
        """Return the `most` values of each comparison that fail or come nearest to failing."""
        frames = [
            (comparison.to_frame() if most is None else comparison.worst(most)).assign(part=p.name)
            for p in self.parts
            for comparison in p.comparisons
        ]
        empty = Comparison.of("", [], [], [], [], []).to_frame().assign(part="")
        frame = pd.concat(frames or [empty], ignore_index=True)
        return frame[["part", *frame.columns[:-1]]]

    def __bool__(self) -> bool:
        return self.passed

    def _settings(self) -> dict[str, Any]:
        return {"budget": self.budget}

    def _heading(self) -> str:
        parts = ", ".join(f"{part.name}: {part.outcome}" for part in self.parts)
        return f"Verdict: {self.outcome} ({parts}), seed {self.seed}"

    def _shown(self) -> pd.DataFrame:
        return self.summary()

    def _words(self) -> tuple[str, ...]:
        return *self.remarks, *self.notes


def validate(
    scenario: ScenarioLike,
    seed: int | None = None,
    *,
    agents: ScenarioLike | None = None,
    budget: float = BUDGET,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Verdict:
    """Check the agents against the theory: at the DFE, by their offspring, and along the ODE.

    A correct simulator fails with a chance of at most 1%.

    Args:
        scenario: What the theory is derived from: a scenario, a path or a shipped name.
        seed: Drawn and recorded if not given. It fixes the verdict on any machine.
        agents: Another scenario for the agents to follow, with the same cities, states and
            round trips, to see whether the check would notice the difference.
        budget: About the most events to simulate. Each part takes only what it needs to pass,
            and one that is inconclusive may take twice its share again.
        workers: Threads; all cores by default.
        progress: Called with the work done and the whole of it.

    Returns:
        The verdict: its `outcome`, whether it `passed`, its three `parts`, and `remarks` on the
        real size. `to_frame()` has every value that was compared.

    Raises:
        ScenarioError: If the budget is too small, or `agents` has other strata.
    """
    scenario = as_scenario(scenario)
    if not SMALLEST_BUDGET <= budget < math.inf:
        raise ScenarioError(
            f"a budget of {quoted(budget)} events cannot be used. "
            f"Give a finite number of at least {SMALLEST_BUDGET:,.0f}."
        )
    agents = scenario if agents is None else as_scenario(agents)
    _require_same_strata(scenario, agents)
    meter = _Meter(budget, progress)
    real = Trial(scenario, agents, choose_seed(seed), budget, workers, meter.add)

    notes, alike = [], real
    if scenario.traits or agents.traits:
        alike = real.changed(lambda one: one.without("individuals"))
        notes.append(
            "[individuals] is beyond the ODE, so the three parts give everyone the mean "
            "infectiousness and susceptibility. Only the runs at the real size have the variation."
        )
    if scenario.noisy or agents.noisy:
        alike = alike.changed(lambda one: one.without("noise"))
        notes.append(
            "[noise] is beyond the ODE and does not fade with size, so the three parts take it as "
            "1. Only the runs at the real size have it."
        )
    steady = alike
    if scenario.interventions or agents.interventions:
        steady = alike.changed(lambda one: one.without("interventions"))
        notes.append("The DFE and R0 leave out the interventions. The trajectory has them.")
    as_written = steady.theory  # R0 is read from this, as `r0` would, and so is any refusal
    if has_imports(steady.theory) or has_imports(steady.agents):
        steady = steady.changed(without_imports)
        notes.append("The DFE and R0 leave out imported infection. The trajectory has it.")

    settling = decide(check_settling, meter.begin(steady, _SHARES[0]))
    offspring = decide(check_offspring, meter.begin(replace(steady, theory=as_written), _SHARES[1]))
    offspring = check_threshold(offspring, meter.begin(steady, _SHARES[2]))
    parts = (settling, offspring, decide(check_limit, meter.begin(alike, _SHARES[3])))
    real_size = examine_real_size(meter.begin(real, _SHARES[4]))
    meter.add(budget)
    return Verdict(budget, parts, real_size, scenario=scenario, seed=real.seed, notes=tuple(notes))


def decide(check: Callable[[Trial], Part], trial: Trial) -> Part:
    """Run a part and, if it is inconclusive or fails narrowly, run it afresh and larger.

    A pilot can understate the spread, and a true fault shows more plainly in more runs. The second
    attempt takes what is left of the budget or, if that would not make it larger, twice the budget.
    """
    first = check(trial)
    doubtful = first.outcome in (Outcome.INCONCLUSIVE, Outcome.FAIL)
    if not doubtful or any(comparison.fails_clearly for comparison in first.comparisons):
        return first
    spare = trial.budget - first.events
    spare = spare if spare >= first.events else 2 * trial.budget
    seed, effort = derive(trial.seed, "second attempt"), spare / max(first.events, 1)
    second = check(replace(trial, seed=seed, budget=spare, risk=SECOND_RISK, effort=effort))
    how = "failed narrowly" if first.outcome == Outcome.FAIL else "was inconclusive"
    method = f"{second.method} A first, smaller attempt {how}."
    return replace(second, method=method, events=first.events + second.events)


class _Meter:
    """Hands out shares of the budget, and reports how far through them the work is."""

    def __init__(self, budget: float, progress: Progress | None) -> None:
        self._budget, self._progress = budget, progress
        self._done = self._given = 0.0

    def begin(self, trial: Trial, share: float) -> Trial:
        self._done, self._given = self._given, min(self._given + share, 1.0)
        self.add(0)
        return replace(trial, budget=share * self._budget)

    def add(self, events: float) -> None:
        self._done = min(self._done + events / self._budget, self._given)
        if self._progress:
            self._progress(round(self._done, 9), 1.0)


def _require_same_strata(theory: Scenario, agents: Scenario) -> None:
    ours, theirs = theory.strata, agents.strata
    for what, same in (
        ("cities", theory.cities == agents.cities),
        ("age groups", theory.ages == agents.ages),
        ("states or stages", theory.disease.compartments == agents.disease.compartments),
        ("infected states", theory.infected == agents.infected),
        ("species", theory.disease.species == agents.disease.species),
        ("round trips", np.array_equal(ours.pair_location, theirs.pair_location)),
        ("round trips", np.array_equal(ours.pair_residence, theirs.pair_residence)),
        ("commuters' routes", np.array_equal(ours.pair_workplace, theirs.pair_workplace)),
        ("scale", theory.scale == agents.scale),
    ):
        if not same:
            raise ScenarioError(
                f"{agents.source}: the agents' scenario differs from the theory's in its {what}. "
                "Change only rates and parameters."
            )
