"""The arrays by which kernels follow a scenario's triggers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm.channels import terms as op
from abm.channels.terms import TermList
from abm.engine import draws
from abm.engine.bundle import Bundle
from abm.scenario import expression as ex
from abm.scenario.gauges import Gauge
from abm.scenario.moves import Move
from abm.scenario.scenario import Scenario


def _record(reals: str, whole: str, flags: str = "") -> np.dtype:
    kinds = ((reals, "f8"), (whole, "i8"), (flags, "?"))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


# The `program` from `first` to `end`, which reads `count` sums and some constants from those named.
# In a comparison the part up to `middle` is the side that is above.
FORMULA = _record("scale", "first middle end strict sums count constants")
WHEN, RELEASE, SIZE = range(3)  # a switch's formulas
# A switch's move: its `kind`, and an `amount` that is NaN if it has a formula.
DEED = _record("amount most", "kind")
# It is `tallied` if it counts infections, and `moving` if any event changes it. It is `calm`
# while its box is one in which its switch's `when` fails.
SUM = _record("value low high base", "switch members", "tallied moving calm")
# A part of a sum, which may be the `last` of its row. Only pools have weights that are not whole.
PART, WHOLE_PART = (
    np.dtype([("weight", kind), ("last", "?"), ("index", "u4")], align=True)
    for kind in ("f8", "i2")
)
# One stratum of a move. Its people are there with `chance`, unless they were in an entry before.
ENTRY = _record("chance", "source target infected cases")
# A run's switches are next `due` then. It has `used` some of its `room` for turns, and may have
# `changed` its parameters, or met a `wrong` size at the switch `faulty`.
RUN = _record("due wrong", "used room changed faulty")

_MEMORY = 128  # boxes that are remembered, among all the switches; each has a few at least


@dataclass(frozen=True)
class Watch(Bundle):
    """All that a kernel needs to follow the triggers of a batch."""

    # Of the scenario, by switch.
    rules: np.ndarray
    deeds: np.ndarray
    formulas: np.ndarray  # [switch, WHEN or RELEASE or SIZE]
    program: np.ndarray
    series: np.ndarray
    constants: np.ndarray
    # Of one thread. A memo is whether a comparison holds, and then the box in which that is so.
    memos: np.ndarray  # each comparison has as many rows
    hands: np.ndarray  # by comparison, how many memos it has made
    values: np.ndarray  # [term, 2], as bounds
    # Of the kernel. An array named `first_...` says where each one's rows start in another.
    sums: np.ndarray  # those of the run in hand: the watched, those of sizes, and an idle one
    members: np.ndarray  # the strata or the tallies in each sum
    first_effect: np.ndarray  # by channel, and then by stratum; those with none share a row
    effects: np.ndarray  # what an event, or a person, adds to the watched sums
    first_entry: np.ndarray
    entries: np.ndarray
    work: np.ndarray  # [3, entry of the move in hand]; the first row is the people taken
    sizes: np.ndarray  # the numbers of watched sums and of channels
    local: np.ndarray  # by switch, whether the kernel itself can change the parameters
    # Of the batch, by run.
    runs: np.ndarray
    states: np.ndarray  # [run, switch]
    latest: np.ndarray  # [run, switch]: the row of its last turn
    turns: np.ndarray  # [row, run]
    streams: np.ndarray
    acted: np.ndarray
    moved: np.ndarray


def kind_of(move: Move) -> int:
    """Return how a move's people are drawn."""
    by_chance = move.fraction is not None or (move.size and move.size.key == "fraction")
    return draws.ARRIVAL if move.arrives else draws.FRACTION if by_chance else draws.COUNT


class Plan:
    """A scenario's triggers as `arrays` of a `Watch`. `gauges` are in the order of their sums."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, rules = scenario, scenario.switches.rules
        self.gauges: list[tuple[Gauge, np.ndarray]] = []  # each with its switches
        self.moves: list[Move | None] = []
        self._terms, self._length, self.sums = TermList(), 0, 0
        self._constants: list[float] = []
        formulas, deeds = np.zeros((len(rules), 3), FORMULA), np.zeros(len(rules), DEED)
        triggers = scenario.switches.triggers
        owns = {number: np.flatnonzero(rules["intervention"] == number) for number in triggers}
        for number, (when, release, gauge, *_) in triggers.items():
            for kind, comparison in ((WHEN, when), (RELEASE, release or when)):
                formulas[owns[number], kind] = self._formulas(gauge, *comparison)
            self._add_sums(gauge, owns[number])
        self.watched = self.sums
        for number, own in owns.items():
            item = scenario.interventions[number]
            self.moves += item.moves or [None] * len(own)
            for switch, move in zip(own, item.moves, strict=False):
                amount = move.count if move.fraction is None else move.fraction
                deeds["amount"][switch] = math.nan if amount is None else amount
                deeds["kind"][switch] = kind_of(move)
            if item.moves and (size := item.moves[0].size):
                formulas[own, SIZE] = self._formulas(size.gauge, size.node, ex.ONE, False)
                deeds["most"][own] = size.most
                self._add_sums(size.gauge, own)
        terms = self._terms.finish(0)
        self.arrays = {
            "rules": rules,
            "deeds": deeds,
            "formulas": formulas,
            "program": terms.table,
            "series": terms.series,
            "constants": np.array(self._constants),
        }

    def memory(self) -> dict[str, np.ndarray]:
        """Return the arrays of a `Watch` that a thread may keep from one batch to the next."""
        formulas = self.arrays["formulas"]
        each = min(max(_MEMORY // len(formulas), 4), 32)
        return {
            "memos": np.zeros((2 * len(formulas) * each, 1 + 2 * formulas["count"].max())),
            "hands": np.zeros(2 * len(formulas), dtype=np.int64),
            "values": np.zeros((self._length, 2)),
        }

    def _add_sums(self, gauge: Gauge, own: np.ndarray) -> None:
        self.gauges.append((gauge, own))
        self.sums += len(own) * len(gauge.counts)

    def _formulas(
        self, gauge: Gauge, above: ex.Expression, below: ex.Expression, strict: bool
    ) -> np.ndarray:
        """Return a formula for each of a gauge's groups, whose sums are the next to be added."""
        found, groups = np.zeros(len(gauge.groups), FORMULA), np.arange(len(gauge.groups))
        constants: list[Any] = []

        def emit(node: ex.Expression) -> int:
            if ex.is_constant(node):
                constants.append(np.broadcast_to(gauge.value(node, None, groups), len(groups)))
                term = op.CONSTANT, len(constants) - 1, 0
            elif isinstance(node, ex.Call):
                parts = [emit(part) for part in node.arguments]
                term = op.OPERATIONS[node.function], parts[0], parts[-1]
            elif isinstance(node, ex.Count):
                term = op.SLOT, gauge.counts.index(node.state), 0
            elif isinstance(node, ex.Series):
                starts = self._terms.series(node, lambda curve: gauge.constants[curve.name])
                constants.append(np.broadcast_to(starts, len(groups)))
                term = op.SERIES, len(constants) - 1, 0
            else:
                term = op.TIME, 0, 0
            self._length += 1
            return int(self._terms.add(term[0], 0, 0, *term[1:]))

        found["first"] = self._length
        found["middle"], found["end"] = emit(above) + 1, emit(below) + 1
        found["scale"], found["strict"], found["count"] = gauge.scale, strict, len(gauge.counts)
        found["sums"] = self.sums + groups * len(gauge.counts)
        found["constants"] = len(self._constants) + groups * len(constants)
        self._constants += np.transpose(constants).ravel().tolist()
        return found
