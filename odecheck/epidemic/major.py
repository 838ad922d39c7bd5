"""Runs sorted into minor and major outbreaks, by how many people each infects."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from abm import estimates
from abm.errors import ScenarioError, positive
from abm.estimates import Estimate
from abm.results.result import Result
from abm.results.runs import Outcomes
from abm.scenario.scenario import Scenario
from odecheck.epidemic.critical import critical_size

if TYPE_CHECKING:
    import pandas as pd

_BLURRED = 0.1  # of the rarer kind: with more borderline runs than this, the split is not clear


def major_size(scenario: Scenario, size: float | None = None) -> float:
    """Return the new infections that make an outbreak major: `size`, checked, if it is given."""
    if size is None:
        return critical_size(scenario)
    return float(math.ceil(positive("the size of a major outbreak", size)))


def definition(size: float) -> str:
    """Say what makes an outbreak major."""
    return f"An outbreak is major if it has at least {size:,.0f} new infection{'s' * (size != 1)}."


def blurred(major: float, minor: float, borderline: float) -> bool:
    """Say whether there are both kinds of run, and too many near the line to call it a split."""
    return 0 < _BLURRED * min(major, minor) < borderline


@dataclass(frozen=True)
class Split:
    """Runs' `final_size` against the `size` that is major. The `ongoing` still have infection."""

    size: float
    final_size: np.ndarray
    ongoing: np.ndarray

    @property
    def major(self) -> np.ndarray:
        """Whether each run had a major outbreak by its end."""
        return self.final_size >= self.size

    @property
    def share(self) -> Estimate:
        """The chance of a major outbreak by the end of the runs, with Wilson's interval."""
        return estimates.wilson(int(self.major.sum()), len(self.major))

    @property
    def median(self) -> Estimate:
        """The median size of the major outbreaks; NaN if there was none."""
        return estimates.quantile(self.final_size[self.major]).within(self.size)

    @property
    def undecided(self) -> int:
        """The runs that were not major, but still had infection at the end."""
        return int((self.ongoing & ~self.major).sum())

    @property
    def borderline(self) -> int:
        """The runs that ended within a factor of two of `size`."""
        near = (2 * self.final_size >= self.size) & (self.final_size < 2 * self.size)
        return int((near & ~self.ongoing).sum())

    @property
    def blurred(self) -> bool:
        """Whether so many runs are borderline that the share depends on `size`."""
        major = int(self.major.sum())
        return blurred(major, len(self.major) - major - self.undecided, self.borderline)

    @property
    def no_split(self) -> str:
        """Why the runs do not fall clearly into minor and major; empty if they do."""
        count, major = len(self.major), int(self.major.sum())
        minor = count - major - self.undecided
        if self.undecided > _BLURRED * min(major, minor):
            return (
                f"{self.undecided:,} of {count:,} runs still had infection at the end and had not "
                "become major, so a later end may raise the chance"
            )
        if not minor:
            return "every run was major, as when many cases start it or are imported"
        if not major:
            return "no run was major, as when the reproduction number is below 1"
        if self.blurred:
            return (
                f"{self.borderline:,} of {count:,} runs ended within a factor of two of "
                f"{self.size:,.0f} infections, as when the reproduction number is near 1 or the "
                "susceptibles are few, so the chance depends on where that line is drawn"
            )
        return ""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MajorOutbreaks(Result, Split):
    """The runs that infected at least `size` people by the time `until`, and the rest.

    `share` and `median` are estimates, `major` marks the runs, and `no_split` says why there is
    no clear split, if there is none.
    """

    until: float
    method: str

    def _settings(self) -> dict[str, Any]:
        return {"replicates": len(self.major), "method": self.method, "major_size": self.size}

    def _words(self) -> tuple[str, ...]:
        return definition(self.size), *self.notes

    def _table(self) -> "pd.DataFrame":
        import pandas as pd

        rows = {"chance of a major outbreak": self.share, "median size of those": self.median}
        table = pd.DataFrame([vars(row) for row in rows.values()], pd.Index(rows, name="quantity"))
        return table.drop(columns="confidence")


def still_infected(runs: Outcomes) -> np.ndarray:
    """Say whether each run had any infection left at its end."""
    seeded = runs.scenario.initial[runs.scenario.strata.infected].any()
    return (runs.fadeouts == runs.reintroductions) & (seeded | (runs.peak > 0))


def major_outbreaks(runs: Outcomes, size: float | None = None) -> MajorOutbreaks:
    """Find the chance of a major outbreak in some runs, and how large those outbreaks are.

    Args:
        runs: From `abm.simulate` or `abm.summarise`.
        size: The new infections that make an outbreak major. By default, as many as the
            scenario's first cases and chance would bring at a reproduction number of 1.

    Returns:
        The `share` of runs that are major and their `median` size, with intervals; the `size`
        used; and in `no_split`, why minor and major cannot be told apart, if they cannot.

    Example:
        >>> import abm, odecheck
        >>> town = abm.load("sir").with_values({"population": 2000, "initial.I": 1})
        >>> found = odecheck.major_outbreaks(abm.simulate(town, 1000, seed=1))
        >>> found.size, round(found.share.value, 1)
        (170.0, 0.7)
    """
    if not isinstance(runs, Outcomes):
        raise ScenarioError("major_outbreaks takes runs. Give it abm.simulate(scenario, 1000).")
    scenario = runs.scenario
    if math.isinf(level := major_size(scenario, size)):
        raise ScenarioError(
            f"{scenario.source}: no transition infects a person, so no outbreak can be major. "
            "List the infected states in disease.infected."
        )
    split, notes = Split(level, runs.final_size, still_infected(runs)), list(runs.notes)
    if split.no_split and len(runs.replicates) > 1:
        notes.append(f"There is no clear split: {split.no_split}.")
    if runs.reintroductions.any():
        notes.append("A run's size counts the infections from all of its introductions together.")
    return MajorOutbreaks(
        **vars(split),
        scenario=scenario,
        seed=runs.seed,
        notes=tuple(notes),
        until=float(runs.times[-1]),
        method=runs.method,
    )
