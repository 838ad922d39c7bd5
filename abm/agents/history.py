"""The line list and the transmission tree of one run."""

import bisect
import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from abm import limits
from abm.agents.carriers import Carriers
from abm.channels.table import NOBODY, causes
from abm.engine.people.run import TrackedRun
from abm.engine.people.scope import untraceable
from abm.engine.seeds import choose_seed, whole_number
from abm.errors import ScenarioError
from abm.estimates import wilson
from abm.results.actions import Acted, of_one
from abm.scenario.arguments import ScenarioLike, as_scenario, output_times

if TYPE_CHECKING:
    import networkx as nx

# `met` is the stratum that an infection came from, which may be a vector's or a reservoir's. The
# infector is a person, who `passed` it on at that time.
_ROW = np.dtype(
    [("time", "f8"), ("person", "i8"), ("infector", "i8"), ("infection", "?"), ("passed", "f8")]
    + [(name, "i4") for name in ("name", "source", "target", "infector_stratum", "met")]
)
_ORIGINS = np.array(["transmission", "vector", "reservoir", "import"])  # by species, then NOBODY
_BYTES_A_ROW = 200  # with the tables made from it


def trace(
    scenario: ScenarioLike,
    seed: int | None = None,
    replicate: int = 0,
    until: float | None = None,
    *,
    travel: bool = True,
) -> "History":
    """Replay one run of `simulate` with its people, and record what happens to each.

    Args:
        scenario: What to simulate: a `Scenario`, or a path or shipped name to load.
        seed: The seed; one is drawn if it is None.
        replicate: Which run of that seed.
        until: The time to stop at; the scenario's duration by default.
        travel: Whether to record journeys, which in a commuting model are nearly everything.

    Returns:
        The run's `History`, with its line list and transmission tree.

    Example:
        >>> cases = trace("sir", seed=1, until=20).transmissions
        >>> bool(cases["offspring"].sum() == (cases["origin"] == "transmission").sum())
        True
    """
    scenario = as_scenario(scenario)
    end = float(output_times(scenario, scenario.duration if until is None else until)[-1])
    seed, replicate = choose_seed(seed), whole_number(replicate, "replicate")
    run = TrackedRun(scenario, seed, replicate, traced=not untraceable(scenario))
    moves = [item.moves[0] for item in scenario.interventions if item.moves]
    names = list(dict.fromkeys(cause.name for cause in (*causes(scenario), *moves)))
    name_of = np.array([names.index(cause.name) for cause in causes(scenario)], dtype=int)
    rules, strata = scenario.disease.rules, scenario.strata
    shown = [rule.transition is not None or rule.kind == "ageing" for rule in rules]
    listed = np.array(shown + [travel] * len(scenario.journeys), dtype=bool)
    parts, total, carriers = [np.zeros(0, _ROW)], 0, Carriers(scenario, seed, replicate)
    for block, trail in run.trails(end):
        log, table, move = block
        keep = np.full(len(log), True) if move else listed[table["cause"][log["channel"]]]
        keep &= np.maximum(trail["person"], trail["newborn"]) != NOBODY
        channel, mark = table[log["channel"][keep]], trail[keep]
        found = carriers.follow(block, trail)[keep]
        # A replacement is two rows: the death, then the birth.
        rows = np.zeros((len(mark), 2), _ROW)
        rows["time"] = log["time"][keep, None]
        rows["name"] = names.index(move.name) if move else name_of[channel["cause"], None]
        rows["source"] = rows["target"] = rows["infector"] = NOBODY
        rows["person"] = np.column_stack([mark["person"], mark["newborn"]])
        rows["source"][:, 0] = channel["source"]
        arrives = np.arange(len(mark)), channel["newborn"].astype(int)
        for name in ("target", "infection"):
            rows[name][arrives] = channel[name]
        for name in ("infector", "infector_stratum", "passed"):
            rows[name][arrives] = found[name]
        rows["met"][arrives] = mark["infector_stratum"]
        parts.append(rows[rows["person"] != NOBODY])
        total += len(parts[-1]) * _BYTES_A_ROW
        fix = "Trace a shorter time or a smaller scale, or leave travel out."
        limits.require(total, limits.OUTPUT_BYTES, "bytes of events", fix)
    first = np.repeat(np.flatnonzero(strata.cases), scenario.initial[strata.cases])
    before = np.cumsum(scenario.initial * (strata.people & ~strata.cases))[first]
    initial = np.zeros(len(first), _ROW)
    initial["person"], initial["target"] = before + np.arange(len(first)) + 1, first
    rows = np.concatenate(parts)
    left, done = carriers.remaining(), of_one(run.course.diary, int)
    return History(replicate, end, rows, initial, names, left, scenario=scenario, seed=seed, **done)


@dataclass(frozen=True, eq=False, repr=False)
class History(Acted):
    """What happened to each person in one run, as `trace` returns it.

    People have their `unique_id` as agents. Vectors and reservoirs have no rows.

    Attributes:
        replicate: Which run of the seed.
        until: The time at which the record ends.
    """

    seed: int = field(kw_only=True)
    replicate: int
    until: float
    _rows: np.ndarray
    _initial: np.ndarray
    _names: list[str]
    _carried: np.ndarray

    def _settings(self) -> dict[str, Any]:
        return {"replicate": self.replicate}

    def _table(self) -> pd.DataFrame:
        return self.line_list

    def _frame(self, columns: dict[str, Any]) -> pd.DataFrame:
        return self._labelled(pd.DataFrame(columns))

    def _label(self, axis: str, stratum: np.ndarray) -> pd.Categorical:
        scenario = self.scenario
        labels = {"state": scenario.states, "age": scenario.ages}.get(axis, scenario.cities)
        codes = np.where(stratum == NOBODY, -1, getattr(scenario.strata, axis)[stratum])
        return pd.Categorical.from_codes(codes, labels)

    def _commutes(self, stratum: np.ndarray) -> dict[str, pd.Categorical]:
        fixed = self.scenario.strata.has_commuters
        return {"commutes_to": self._label("workplace", stratum)} if fixed else {}

    @cached_property
    def line_list(self) -> pd.DataFrame:
        """A row for each event of each person, in order of time."""
        rows = self._rows
        source, target = rows["source"], rows["target"]
        latest = np.where(target == NOBODY, source, target)
        return self._frame(
            {
                "time": rows["time"],
                "person": rows["person"],
                "event": pd.Categorical.from_codes(rows["name"], self._names),
                "residence": self._label("residence", latest),
                **self._commutes(latest),
                **({"age": self._label("age", latest)} if self.scenario.ages else {}),
                "old_state": self._label("state", source),
                "new_state": self._label("state", target),
                "old_location": self._label("location", source),
                "new_location": self._label("location", target),
                "infection": rows["infection"],
                "infector": _or_missing(rows["infector"]),
            }
        )

    @cached_property
    def transmissions(self) -> pd.DataFrame:
        """A row for each case; someone infected twice is two cases.

        `origin` is "initial", "import", "transmission", "vector" or "reservoir". In the last two
        the infector is the case that the vector or the dose came from, if it came from one.
        `offspring` may yet grow while `ended` is inf, or while `carriers`, the case's vectors
        and doses that are left, is above 0. `generation_interval` is missing unless the time of
        the infector's own infection is known.
        """
        if reason := untraceable(self.scenario):
            raise ScenarioError(f"{self.scenario.source}: {reason}")
        infected = np.append(self.scenario.strata.infected, False)
        rows = self._rows
        rows = rows[rows["infection"] | (infected[rows["source"]] & ~infected[rows["target"]])]
        cases = np.concatenate([self._initial, rows[rows["infection"]]])
        initial = np.arange(len(cases)) < len(self._initial)
        cases["infector"][initial] = NOBODY
        parent, generation = np.full(len(cases), NOBODY), np.zeros(len(cases), dtype=np.int64)
        ended, number = np.full(len(cases), math.inf), len(self._initial)
        began = cases["time"].tolist()
        own: dict[int, list[int]] = defaultdict(list)  # each person's cases, in order
        own.update((person, [case]) for case, person in enumerate(self._initial["person"].tolist()))

        def case_of(person: int, time: float) -> int:
            return own[person][bisect.bisect_right(own[person], time, key=began.__getitem__) - 1]

        for time, person, infector, passed, starts in rows[
            ["time", "person", "infector", "passed", "infection"]
        ].tolist():
            if not starts:
                ended[own[person][-1]] = time
                continue
            if infector != NOBODY:
                parent[number] = source = case_of(infector, passed)
                generation[number] = generation[source] + 1
            own[person].append(number)
            number += 1
        strata, carriers = self.scenario.strata, {}
        if (strata.infected & ~strata.people).any():
            left = [case_of(*name) for name in self._carried[["infector", "passed"]].tolist()]
            carriers["carriers"] = np.bincount(np.array(left, dtype=int), minlength=len(cases))
        origin = _ORIGINS[np.append(strata.species, NOBODY)[cases["met"]]]
        caught = parent != NOBODY
        met = np.where(caught, cases["infector_stratum"], NOBODY)
        timed = caught & ~initial[parent]
        return self._frame(
            {
                "case": np.arange(len(cases)),
                "person": cases["person"],
                "time": cases["time"],
                "ended": ended,
                "residence": self._label("residence", cases["target"]),
                **self._commutes(cases["target"]),
                "location": self._label("location", cases["target"]),
                "origin": np.where(initial, "initial", origin),
                "infector": _or_missing(cases["infector"]),
                "infector_case": _or_missing(parent),
                "infector_residence": self._label("residence", met),
                "generation": generation,
                "generation_interval": np.where(
                    timed, cases["time"] - cases["time"][parent], np.nan
                ),
                "offspring": np.bincount(parent[caught], minlength=len(cases)),
                **carriers,
            }
        )

    def tree(self) -> "nx.DiGraph":
        """Return who infected whom.

        Returns:
            A graph from infector to infected. Its nodes are cases, and hold their rows of
            `transmissions`.
        """
        import networkx as nx

        table, graph = self.transmissions, nx.DiGraph(**self.provenance)
        graph.add_nodes_from(table.set_index("case").to_dict("index").items())
        links = table.dropna(subset="infector_case")
        graph.add_edges_from(
            zip(links["infector_case"].tolist(), links["case"].tolist(), strict=True)
        )
        return graph

    def caught_elsewhere(self, confidence: float = 0.95) -> pd.DataFrame:
        """Return, by city, the shares of its residents' cases caught away, and from outsiders.

        Wilson's intervals take the cases of this run as independent, so they are too narrow to
        describe the spread between runs.

        Args:
            confidence: The level of the intervals.

        Returns:
            A row for each city with a case whose infector is known: `cases`, and the shares
            `away` and `from_outsiders`, each with its `_low` and `_high`.
        """
        table = self.transmissions.dropna(subset="infector")
        rows = []
        for city, cases in table.groupby("residence", observed=True):
            row: dict[str, Any] = {"city": city, "cases": len(cases)}
            for name, column in (("away", "location"), ("from_outsiders", "infector_residence")):
                share = wilson(int((cases[column] != city).sum()), len(cases), confidence)
                row |= {name: share.value, f"{name}_low": share.low, f"{name}_high": share.high}
            rows.append(row)
        return self._frame({key: [row[key] for row in rows] for key in (rows or [{}])[0]})

    def _heading(self) -> str:
        return (
            f"History: {len(self._rows):,} events of {self.scenario.source!r} to "
            f"t = {self.until:g}, seed {self.seed}, replicate {self.replicate}"
        )


def _or_missing(numbers: np.ndarray) -> Any:
    return pd.arrays.IntegerArray(numbers.astype(np.int64), numbers == NOBODY)
