"""The differences between the arms of a comparison."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from abm import estimates
from abm.errors import quoted, unknown
from abm.estimates import Estimate
from abm.methods import labelled_method
from abm.results.result import Result
from experiments.comparison.arm import MOVED, SHARES, Arm, Outcome, Sample, require_outcome
from odecheck.epidemic.major import Split, definition, still_infected

if TYPE_CHECKING:
    import pandas as pd

_NONE = Estimate(math.nan, math.nan, math.nan)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Result):
    """Arms that were run on the same random numbers. The `scenario` is the first arm's.

    An outcome is `infections`, `major_outbreak`, `peak`, `eliminated`, `elimination_time` or
    `moved`; one move, as `moved S -> V`; a transition, for its events; or a function that gives a
    number for each replicate of an arm's runs.
    """

    _arms: Mapping[str, Arm]

    @property
    def runs(self) -> dict[str, Any]:
        """Each arm's `abm.Runs`, by name; or its summary, if no trajectories were kept."""
        return {name: arm.runs for name, arm in self._arms.items()}

    @property
    def _first(self) -> Arm:
        return next(iter(self._arms.values()))

    @property
    def major_size(self) -> float:
        """The new infections that make an outbreak major, in every arm."""
        return self._first.size

    @property
    def outcomes(self) -> list[str]:
        """The outcomes that the table lists."""
        arms = self._arms.values()
        ending = () if all(arm.open_to_imports for arm in arms) else _ENDING
        moves = dict.fromkeys(MOVED + move for arm in arms for move in arm.moves)
        return ["infections", "major_outbreak", "peak", *ending, *moves]

    def _arm(self, name: str, outcome: Outcome) -> Arm:
        if name not in self._arms:
            raise unknown("arm", str(name), self._arms)
        require_outcome(outcome, list(self._arms.values()))
        return self._arms[name]

    def _pair(self, name: str, outcome: Outcome, against: str | None) -> tuple[Arm, Arm]:
        other = self._first if against is None else self._arm(against, outcome)
        return self._arm(name, outcome), other

    def values(self, name: str, outcome: Outcome = "infections") -> np.ndarray:
        """Return an outcome in each replicate of one arm."""
        return self._arm(name, outcome).values(outcome)

    def mean(self, name: str, outcome: Outcome = "infections") -> Estimate:
        """Return the mean of an outcome in one arm, with its 95% interval."""
        sample = self._arm(name, outcome).sample(outcome)
        if outcome in SHARES and sample.most:
            return estimates.wilson(int(sample.values.sum()), len(sample.values))
        return sample.mean

    def change(
        self, name: str, outcome: Outcome = "infections", against: str | None = None
    ) -> Estimate:
        """Estimate how much more of an outcome an arm has than another.

        Args:
            name: The arm.
            outcome: What to compare.
            against: The arm to take from it; by default the first.

        Returns:
            The mean difference over the replicates, with its paired 95% interval.
        """
        return _difference(*self._pair(name, outcome, against), outcome).mean

    def averted(self, name: str, against: str | None = None) -> Estimate:
        """Estimate the infections that an arm averts.

        Args:
            name: The arm.
            against: The arm that it replaces; by default the first.

        Returns:
            The mean over the replicates, with its paired 95% interval. Below 0, it adds some.
        """
        arm, other = self._pair(name, "infections", against)
        return _difference(other, arm, "infections").mean

    def ode(self, name: str, outcome: Outcome = "infections") -> float:
        """Return an arm's outcome in the ODE; NaN for chances, for elimination, or if it fails."""
        return self._arm(name, outcome).in_ode(outcome)

    @property
    def ode_notes(self) -> tuple[str, ...]:
        """What the ODE leaves out, and why an arm has no answer from it."""
        notes: list[str] = []
        for name, arm in self._arms.items():
            ode = arm.ode
            if not isinstance(ode, str):
                notes += ode.notes
                continue
            notes += [f"No ODE for {quoted(name)}: {ode}"] * arm.solve
            if not arm.values("major_outbreak").any():
                notes.append(
                    f"No run of {quoted(name)} was major. Without the ODE, its intervals do not "
                    "allow for a rare outbreak that is far larger than a major one."
                )
        return tuple(dict.fromkeys(notes))

    def saving(
        self, name: str, outcome: Outcome = "infections", against: str | None = None
    ) -> Estimate:
        """Estimate how many independent pairs of runs one replicate is worth.

        Args:
            name: The arm.
            outcome: What is compared.
            against: The other arm; by default the first.

        Returns:
            The variance that the difference would have without pairing, over the one that it has.
            It is infinite if every replicate gave the same difference, and NaN if neither varied.
        """
        arms = self._pair(name, outcome, against)
        one, two = (_squares(arm.sample(outcome)) for arm in arms)
        apart = Sample(one.values + two.values, 0.0, one.most + two.most).mean
        paired = _squares(_difference(*arms, outcome)).mean
        if not apart.value:
            return _NONE
        if not paired.value:
            return Estimate(
                math.inf, apart.low / paired.high if paired.high else math.inf, math.inf
            )
        # The two errors are added on a log scale, as if they were independent.
        factor = math.exp(math.hypot(*(math.log(e.high / e.value) for e in (apart, paired))))
        ratio = apart.value / paired.value
        return Estimate(ratio, ratio / factor, ratio * factor)

    def _settings(self) -> dict[str, Any]:
        runs = self._first.runs
        return {
            "arms": {name: arm.runs.scenario.digest for name, arm in self._arms.items()},
            "replicates": len(runs.replicates),
            "until": self._first.until,
            "method": runs.method,
            "approximate": runs.approximate,
            "major_size": self.major_size,
        }

    def _words(self) -> tuple[str, ...]:
        first = quoted(next(iter(self._arms)))
        return (
            f"A change is from the arm {first}. {definition(self.major_size)}",
            *self.notes,
            *self.ode_notes,
        )

    def _table(self) -> "pd.DataFrame":
        import pandas as pd

        rows, first = {}, next(iter(self._arms))
        for outcome in self.outcomes:
            for name in self._arms:
                mean, ode = self.mean(name, outcome), self.ode(name, outcome)
                change = _NONE if name == first else self.change(name, outcome)
                rows[outcome, name] = {
                    **_columns("mean", mean),
                    **_columns("change", change),
                    "ode": ode,
                    "ode_change": math.nan if name == first else ode - self.ode(first, outcome),
                }
        return pd.DataFrame.from_dict(rows, "index").rename_axis(["outcome", "arm"])


_ENDING = ("eliminated", "elimination_time")


def _columns(name: str, estimate: Estimate) -> dict[str, float]:
    return {name: estimate.value, f"{name}_low": estimate.low, f"{name}_high": estimate.high}


def _difference(arm: Arm, other: Arm, outcome: Outcome) -> Sample:
    found = arm.sample(outcome) - other.sample(outcome)
    return Sample(found.values, 0.0, 0.0) if arm.runs.scenario == other.runs.scenario else found


def _squares(sample: Sample) -> Sample:
    centre = sample.values.mean()
    most = max(sample.most - centre, centre - sample.least) ** 2
    return Sample((sample.values - centre) ** 2, 0.0, most)


def caveats(arms: Mapping[str, Arm], own_end: bool) -> tuple[str, ...]:
    """Return what to beware of in a comparison. `own_end` says that the user set its end."""
    return tuple(dict.fromkeys(_caveats(arms, own_end)))


def _caveats(arms: Mapping[str, Arm], own_end: bool) -> Iterator[str]:
    first = next(iter(arms.values()))
    if first.runs.approximate:
        label = labelled_method(first.runs.method)
        yield f"These runs are {label}; the intervals leave that error out."
    if not own_end and len({arm.runs.scenario.duration for arm in arms.values()}) > 1:
        yield f"The arms' durations differ. All end at the first arm's, t = {first.until:g}."
    going, importing = {}, []
    for name, arm in arms.items():
        runs = arm.runs
        yield from runs.notes
        if arm.open_to_imports:
            importing.append(quoted(name))
        elif unfinished := int(np.isinf(runs.elimination_time).sum()):
            going[name] = unfinished
        if (split := Split(arm.size, runs.final_size, still_infected(runs))).blurred:
            yield (
                f"In {quoted(name)}, {split.borderline:,} runs ended within a factor of two of the "
                f"{arm.size:,.0f} infections that are major, so the chance depends on that size."
            )
    if importing:
        yield (
            f"Cases can still be imported at the end in {', '.join(importing)}, so no run there "
            "counts as eliminated."
        )
    if going:
        listed = ", ".join(f"{count:,} in {quoted(name)}" for name, count in going.items())
        yield (
            f"Of the {len(first.runs.replicates):,} runs, some still had infection at the end: "
            f"{listed}. Their time to elimination counts as the end, and infections that are only "
            "put off until later count as averted. A later end would settle them, unless the "
            "disease is endemic."
        )
