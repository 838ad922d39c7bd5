"""The results of many replicates."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from abm.errors import ScenarioError, unknown
from abm.estimates import student_half_width
from abm.methods import labelled_method
from abm.results import archive
from abm.results.actions import Acted
from abm.results.arrivals import Arrivals, outputs_before
from abm.scenario.arguments import output_times
from abm.spreadsheet import write_csv
from abm.version import ENGINE_VERSION

if TYPE_CHECKING:
    import pandas as pd

OUTCOMES = (
    "n_events",
    "extinction_time",
    "elimination_time",
    "fadeouts",
    "reintroductions",
    "peak",
    "final_size",
)
BY_REPLICATE = ("replicates", *OUTCOMES, "acted", "moved")


def tidy(axes: dict[str, Any], **values: np.ndarray) -> "pd.DataFrame":
    """Return arrays over `axes` as a long table. Masked entries are missing."""
    import pandas as pd

    shape = [len(labels) for labels in axes.values()]
    columns: dict[str, Any] = {}
    for (name, labels), index in zip(axes.items(), np.indices(shape, sparse=True), strict=True):
        codes = np.broadcast_to(index, shape).ravel()
        named = not isinstance(labels, np.ndarray)
        columns[name] = pd.Categorical.from_codes(codes, labels) if named else labels[codes]
    for name, array in values.items():
        columns[name] = np.ma.getdata(array).ravel()
        if np.ma.isMaskedArray(array):
            columns[name] = pd.arrays.IntegerArray(columns[name], np.ma.getmaskarray(array).ravel())
    return pd.DataFrame(columns)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Outcomes(Acted):
    """How an ensemble was made, and what became of each replicate.

    Attributes:
        replicates: The replicates' numbers; every array below has an entry for each.
        n_events: The events in a run, travel included.
        extinction_time: When no infection is first left, in any species; inf if that is not seen.
        elimination_time: When the last infection went; inf while any is left or can be imported.
        fadeouts: How often the infection died out.
        reintroductions: How often it came back.
        peak: The most cases, which are infected people, at any instant.
        final_size: The new infections of people up to the end of the run.
    """

    seed: int = field()
    times: np.ndarray
    method: str
    replicates: np.ndarray
    n_events: np.ndarray
    extinction_time: np.ndarray
    elimination_time: np.ndarray
    fadeouts: np.ndarray
    reintroductions: np.ndarray
    peak: np.ndarray
    final_size: np.ndarray

    @property
    def approximate(self) -> bool:
        """Whether the runs were leapt or averaged, and so are not exact."""
        return self.method != "exact"

    def _settings(self) -> dict[str, Any]:
        return {
            "replicates": len(self.replicates),
            "first_replicate": int(self.replicates[0]),
            "method": self.method,
            "approximate": self.approximate,
        }

    def outcomes(self) -> "pd.DataFrame":
        """Return a row for each replicate."""
        columns = {name: getattr(self, name) for name in OUTCOMES}
        return self._labelled(tidy({"replicate": self.replicates}, **columns))

    def noise(self, name: str, times: ArrayLike | None = None) -> np.ndarray:
        """Return the draws that the runs had of a `[noise.NAME]`.

        Args:
            name: The noise.
            times: By default the output times. At the end of an interval the next draw holds.

        Returns:
            Its values [replicate, time, city].
        """
        from abm.engine.noise import values_at

        if name not in self.scenario.noise:
            raise unknown("noise", name, self.scenario.noise)
        if self.engine_version != ENGINE_VERSION:
            raise ScenarioError("another release made these runs and their noise. Simulate again.")
        times = self.times if times is None else output_times(self.scenario, times)
        return values_at(self.scenario, name, self.seed, self.replicates, times)

    @property
    def _arrivals(self) -> Arrivals:
        raise NotImplementedError

    def arrivals(self) -> "pd.DataFrame":
        """Return a row for each city. It is reached once someone is infected there.

        A city with a case at time 0 is reached then. A case who only visits does not reach it.

        Returns:
            The share of runs that `reached` it; the median time of `arrival` in those runs,
            interpolated between the output times; and the mean new `infections` there. Each has a
            95% interval, from `_low` to `_high`.
        """
        columns = self._arrivals.columns(self.scenario, self.times)
        return self._labelled(tidy({"city": self.scenario.cities}, **columns))

    def _summary(
        self, mean: np.ndarray, deviation: np.ndarray, runs: np.ndarray, confidence: float
    ) -> "pd.DataFrame":
        """Tabulate arrays [time, city, state] that rest on `runs[time]` replicates."""
        quantile = np.array([student_half_width(1.0, int(size), confidence) for size in runs])
        half = deviation * quantile[:, None, None]
        axes = {"time": self.times, "city": self.scenario.cities, "state": self.scenario.states}
        used = np.broadcast_to(runs[:, None, None], mean.shape)
        table = tidy(axes, mean=mean, sd=deviation, low=mean - half, high=mean + half, runs=used)
        return self._labelled(table)

    def _heading(self) -> str:
        recorded = "recorded only at" if len(self.times) == 1 else "to"
        return (
            f"{type(self).__name__}: {len(self.replicates):,} "
            f"{labelled_method(self.method)} runs of "
            f"{self.scenario.source!r} {recorded} t = {self.times[-1]:g}, seed {self.seed}"
        )

    def _shown(self) -> "pd.DataFrame":
        return self.outcomes()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Summary(Outcomes):
    """An ensemble without its trajectories: `mean` and `sd` are [time, city, state]."""

    mean: np.ndarray
    sd: np.ndarray
    _reached: Arrivals | None = None

    @property
    def _arrivals(self) -> Arrivals:
        assert self._reached
        return self._reached

    def summary(self, confidence: float = 0.95) -> "pd.DataFrame":
        """Return the mean count, its interval and the spread, by time, city and state."""
        runs = np.full(len(self.times), len(self.replicates))
        return self._summary(self.mean, self.sd, runs, confidence)

    def _table(self) -> "pd.DataFrame":
        return self.summary()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Runs(Outcomes):
    """Replicates with their trajectories. Every array starts [replicate, time].

    With `stop_at_extinction`, counts after a run's end are masked, and its cumulative counts
    keep their last values.
    """

    _arrays: dict[str, np.ndarray] = field(default_factory=dict)
    _stopped_at: np.ndarray | None = None

    @property
    def _kept(self) -> tuple[object, ...]:
        return *self._arrays, self._stopped_at is None

    def _counts(self, *names: str) -> np.ndarray:
        array = next(self._arrays[name] for name in names if name in self._arrays)
        if self._stopped_at is None:
            return array
        late = self.times > self._stopped_at[:, None]
        mask = np.broadcast_to(late.reshape(late.shape + (1,) * (array.ndim - 2)), array.shape)
        return np.ma.MaskedArray(array, mask.copy())

    @cached_property
    def counts(self) -> np.ndarray:
        """People [replicate, time, city, state], by where they are."""
        return self._counts("location")

    @cached_property
    def by_residence(self) -> np.ndarray:
        """People [replicate, time, city, state], by where they live."""
        return self._counts("residence", "location")

    @cached_property
    def by_age(self) -> np.ndarray:
        """People [replicate, time, city, age group, state], by where they are."""
        return self._counts("age") if "age" in self._arrays else self.counts[:, :, :, None]

    @cached_property
    def by_stage(self) -> np.ndarray:
        """People [replicate, time, city, stage], through each state's stages in turn."""
        return self._counts("stage", "location")

    @cached_property
    def by_stratum(self) -> np.ndarray:
        """People [replicate, time, stratum]."""
        if "stratum" not in self._arrays:
            raise ScenarioError("these runs kept no strata. Simulate with by_stratum=True.")
        return self._counts("stratum")

    @property
    def incidence(self) -> np.ndarray:
        """Events since time 0 [replicate, time, city, transition], by where they happened."""
        return self._arrays["incidence"]

    @property
    def infections(self) -> np.ndarray:
        """People infected since time 0 [replicate, time, city], without those who were moved."""
        return self._arrays["infections"]

    @cached_property
    def _arrivals(self) -> Arrivals:
        first = outputs_before(self.infections)
        return Arrivals.of(self.scenario, len(self.times), first, self.infections[:, -1])

    def _axes(self, **last: Sequence[str]) -> dict[str, Any]:
        first = {"replicate": self.replicates, "time": self.times, "city": self.scenario.cities}
        return first | last

    def to_frame(self, by: str = "location") -> "pd.DataFrame":
        """Return the counts as a long table, by `location`, `residence` or `age`."""
        names = {"location": "counts", "residence": "by_residence", "age": "by_age"}
        if by not in names:
            raise unknown("way of counting", by, names)
        ages = {"age": self.scenario.ages or ("all",)} if by == "age" else {}
        axes = self._axes(**ages, state=self.scenario.states)
        return self._labelled(tidy(axes, count=getattr(self, names[by])))

    def incidence_frame(self) -> "pd.DataFrame":
        """Return each transition's events as a long table: since time 0, and since the last row."""
        new = np.diff(self.incidence, axis=1, prepend=0)
        axes = self._axes(transition=self.scenario.transitions)
        return self._labelled(tidy(axes, cumulative=self.incidence, new=new))

    def summary(self, confidence: float = 0.95) -> "pd.DataFrame":
        """Return the mean count, its interval and the spread, over the `runs` not yet stopped."""
        data, going = np.ma.getdata(self.counts), ~np.ma.getmaskarray(self.counts[:, :, 0, 0])
        runs, mean, spread = going.sum(axis=0), *np.full((2, *data.shape[1:]), np.nan)
        for time in np.flatnonzero(runs):
            sample = data[going[:, time], time]
            mean[time] = sample.mean(axis=0)
            spread[time] = sample.std(axis=0, ddof=1) if runs[time] > 1 else np.nan
        return self._summary(mean, spread, runs, confidence)

    def to_csv(self, path: str | os.PathLike[str], by: str = "location") -> None:
        """Write `to_frame` as CSV, with columns that say how the runs were made."""
        made = self.provenance
        keys = ("scenario", "seed", "method", "version")
        write_csv(self.to_frame(by).assign(**{key: made[key] for key in keys}), path)

    def to_parquet(self, path: str | os.PathLike[str], by: str = "location") -> None:
        """Write `to_frame` as Parquet, with `provenance` in its metadata."""
        self.to_frame(by).to_parquet(path, index=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save everything, with the scenario, in one file for `abm.load_runs`."""
        arrays = {name: getattr(self, name) for name in ("times", "replicates", *OUTCOMES)}
        arrays |= {} if self._stopped_at is None else {"stopped_at": self._stopped_at}
        if self.scenario.interventions:
            arrays |= {"acted": self.acted, "moved": self.moved, "turns": self._turns}
        made = self.provenance | ({"notes": self.notes} if self.notes else {})
        archive.save(path, self.scenario, made, arrays | self._arrays)

    @classmethod
    def concatenate(cls, parts: Sequence["Runs"]) -> "Runs":
        """Join different replicates of one scenario, seed, method and set of times."""
        first = parts[0]
        made = {
            (p.scenario, p.seed, p.method, p.engine_version, p.times.tobytes(), p._kept)
            for p in parts
        }
        joined = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in (*BY_REPLICATE, "_turns")
        }
        if len(made) > 1 or len(np.unique(joined["replicates"])) < len(joined["replicates"]):
            raise ScenarioError("these runs overlap or were made differently. Keep them apart.")
        arrays = {key: np.concatenate([p._arrays[key] for p in parts]) for key in first._arrays}
        stops = [part._stopped_at for part in parts if part._stopped_at is not None]
        stopped = np.concatenate(stops) if stops else None
        fields: dict[str, Any] = joined | {"_arrays": arrays, "_stopped_at": stopped}
        return replace(first, **fields)


def load_runs(path: str | os.PathLike[str]) -> Runs:
    """Open runs that `Runs.save` wrote, in this release or an earlier one.

    Args:
        path: The file.

    Returns:
        The runs, with the scenario that made them.
    """
    scenario, made, arrays = archive.read(path)
    try:
        fields = {key: made[key] for key in ("seed", "method", "version", "engine_version")}
        fields |= {name: arrays.pop(name) for name in ("times", "replicates", *OUTCOMES)}
    except KeyError as error:
        raise ScenarioError(f"{path}: {error} is missing. Save the runs again.") from None
    # The first release did not record what interventions did.
    shape = (len(fields["replicates"]), len(scenario.interventions))
    fields |= {name: arrays.pop(name, np.full(shape, np.nan)) for name in ("acted", "moved")}
    fields |= {"_turns": arrays.pop("turns")} if "turns" in arrays else {}
    stopped_at, fields["notes"] = arrays.pop("stopped_at", None), tuple(made.get("notes", ()))
    return Runs(scenario=scenario, _arrays=arrays, _stopped_at=stopped_at, **fields)
