"""One replicate with its people tracked."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from abm.channels.table import CHANNEL, NOBODY
from abm.engine import ledger as book
from abm.engine.jit import entry
from abm.engine.ledger import Batch
from abm.engine.people import infectors, membership
from abm.engine.people.infectors import Tracer
from abm.engine.people.membership import People
from abm.engine.people.scope import require_trackable
from abm.engine.run import BLOCK, Block, Run
from abm.engine.tree import driver
from abm.engine.tree.arrays import Tree
from abm.engine.triggers.layout import Watch
from abm.scenario.diary import Diary
from abm.scenario.moves import Move
from abm.scenario.scenario import Scenario

# Who an event happened to, as ids and as rows; NOBODY where there is no such person. An
# `infector_stratum` with no `infector` is that of a vector or a reservoir.
TRAIL = np.dtype(
    [(name, "i8") for name in ("person", "newborn", "infector")]
    + [(name, "i4") for name in ("row", "newborn_row", "infector_row", "infector_stratum")],
    align=True,
)


@entry
def _follow(
    people: People, tracer: Tracer, table: np.ndarray, log: np.ndarray, trail: np.ndarray
) -> int:
    """Give logged events to people, as long as there is room, and return how many."""
    stream = people.streams[membership.PICKS]
    for event in range(len(log)):
        if membership.cramped(people):
            return event
        channel, mark = table[log[event].channel], trail[event]
        row = position = newborn = infector = met = np.int64(NOBODY)
        tracked = people.pools[max(channel.source, channel.target)].tracked
        if tracked and channel.source != NOBODY:
            row, position = membership.pick(people, np.int64(channel.slot), stream)
        if (channel.infection or channel.shedding) and len(tracer.cone_of):
            factor = np.int64(channel.factor)
            time = log[event].time
            infector, met = infectors.draw(tracer, people, log[event].channel, factor, time)
            if met == NOBODY and row != NOBODY and tracer.infected[channel.source]:
                infector, met = row, np.int64(channel.source)  # passed on at birth
        mark.row, mark.person = row, NOBODY if row == NOBODY else people.ids[row]
        mark.infector_row, mark.infector_stratum = infector, met
        mark.infector = NOBODY if infector == NOBODY else people.ids[infector]
        mark.newborn = mark.newborn_row = NOBODY
        if not tracked:
            if channel.source != NOBODY:
                people.slots[channel.source] -= 1
            if channel.target != NOBODY:
                people.slots[channel.target] += 1
            continue
        if row != NOBODY:
            membership.leave(people, row, np.int64(channel.source), position)
            if channel.newborn or channel.target == NOBODY:
                membership.release(people, row)
        if channel.newborn:
            row = newborn = membership.create(people)
            mark.newborn = people.ids[row]
        mark.newborn_row = newborn
        if channel.target != NOBODY:
            membership.join(people, row, np.int64(channel.target))
    return len(log)


@entry
def _share_traits(tree: Tree, people: People, stratum: int) -> None:
    """Tell the kernel the summed traits of a stratum."""
    if stratum != NOBODY:
        for slot in range(stratum + len(people.pools), len(people.slots), len(people.pools)):
            driver.add_to_slot(tree, slot, people.slots[slot] - tree.values[slot])


@entry
def _advance_with_traits(
    tree: Tree,
    batch: Batch,
    people: People,
    tracer: Tracer,
    table: np.ndarray,
    stop: float,
    log: np.ndarray,
    trail: np.ndarray,
    watch: Watch | None,
) -> tuple[int, bool]:
    """Go an event at a time, since who was picked changes the rates."""
    for event in range(len(log)):
        if membership.cramped(people):
            return event, False
        one = log[event : event + 1]
        logged, arrived = driver.advance(tree, batch, np.int64(0), stop, one, watch)
        if logged:
            _follow(people, tracer, table, one, trail[event : event + 1])
            path = table[log[event].channel]
            _share_traits(tree, people, np.int64(path.source))
            _share_traits(tree, people, np.int64(path.target))
        if arrived or not logged:
            return event + logged, arrived
    return len(log), False


class TrackedRun(Run):
    """A `Run` that knows who each event happened to, and with `traced`, who infected them."""

    def __init__(self, *arguments: Any, traced: bool = False, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        require_trackable(self.scenario)
        self.people = membership.populate(self.scenario, self.counts, self.seed, self.replicate)
        self._traced = traced
        self._tracer = self._idle = infectors.tracer(self.channels, False)
        self._trail = np.empty(BLOCK, TRAIL)

    @property
    def head_counts(self) -> np.ndarray:
        """The number in each stratum, with people counted from their pools."""
        pools = self.people.pools
        others = self.people.slots[: len(pools)].astype(np.int64)
        return np.where(pools["tracked"], pools["size"], others)

    def trace_infectors(self) -> None:
        """Draw infectors from now on. The history stays as it was."""
        self._traced = True
        if self._stepper is not None:
            self._note_values()

    def trails(self, until: float, most: int = BLOCK) -> Iterator[tuple[Block, np.ndarray]]:
        """Yield `blocks`, each with who its events happened to."""
        for block in self.blocks(until, most):
            size = len(block.log)
            trail = self._trail[:size] if size <= BLOCK else np.empty(size, TRAIL)
            if block.move or not self.scenario.traits:
                tracer, done = self._idle if block.move else self._tracer, 0
                while done < size:
                    done += _follow(
                        self.people, tracer, block.table, block.log[done:], trail[done:]
                    )
                    if done < size:
                        self._make_room()
            if block.move and self.scenario.traits and self._stepper is not None:
                for stratum in np.unique([block.table["source"], block.table["target"]]).tolist():
                    _share_traits(self._stepper.tree, self.people, stratum)
            yield block, trail

    def change(self, row: int, target: int, time: float) -> int:
        """Move, remove (no target) or create (no row) a person at `time`; return their row."""
        source = NOBODY if row == NOBODY else int(self.people.rows["stratum"][row])
        if source == target:
            return row
        if (changed := membership.change(self.people, row, target)) == NOBODY:
            self._make_room()
            changed = membership.change(self.people, row, target)
        self.shift(source, target, time)
        if self.scenario.traits and self._stepper is not None:
            for stratum in (source, target):
                _share_traits(self._stepper.tree, self.people, stratum)
        return changed

    def _make_room(self) -> None:
        self.people = membership.with_room(self.people, self.people.pools["size"].astype(float))

    def _move_block(self, move: Move, taken: np.ndarray) -> Block:
        """Move vectors and reservoirs in bulk: no events, and the numbers as the weights."""
        if self.scenario.strata.people[np.maximum(move.source, move.target)].all():
            return super()._move_block(move, taken)
        table = np.zeros(len(move.source), CHANNEL)
        table["source"], table["target"], table["weight"] = move.source, move.target, taken[0]
        self.people.slots[move.source] -= taken[0] * (not move.arrives)
        self.people.slots[move.target] += taken[0] * (not move.leaves)
        return Block(np.zeros(0, book.EVENT), table, move)

    def _note_values(self) -> None:
        if not self._traced:
            return
        channels = self.channels
        if self._watch and self._watch.local.any():
            channels = self._kernels.channels(self.course.in_force(self._period, 0))
        self._tracer = infectors.tracer(channels, True, self.ledger["noise"])

    def _start(self) -> None:
        super()._start()
        self._note_values()
        if self.scenario.traits:
            self._stepper.tree.values[: len(self.people.slots)] = self.people.slots

    def _advance(self, stop: float, log: np.ndarray) -> tuple[int, bool]:
        if not self.scenario.traits:
            return super()._advance(stop, log)
        tree, table = self._stepper.tree, self.channels.table
        logged, arrived = _advance_with_traits(
            tree, self.batch, self.people, self._tracer, table, stop, log, self._trail, self._watch
        )
        if not arrived and not logged:
            self._make_room()
        return logged, arrived


def run_batch(
    scenario: Scenario, batch: Batch, seed: int, replicates: np.ndarray, stop_extinct: bool
) -> Diary:
    """Take a batch to its end a run at a time, recording the people who are counted."""
    diaries = []
    for number, replicate in enumerate(replicates.tolist()):
        own = batch._replace(
            **{name: getattr(batch, name)[number : number + 1] for name in Batch._fields[:5]}
        )
        run = TrackedRun(scenario, seed, replicate, own, stop_extinct)
        for output, time in enumerate([*batch.times.tolist(), batch.end]):
            for _ in run.trails(time):
                if batch.cancelled[0]:
                    return run.course.diary
            own.counts[0] = run.head_counts
            if run.ledger["status"] != book.GOING or output == len(batch.times):
                break
            book.record(own.outputs[0, output], batch.views, own.counts[0], own.tallies[0])
            run.ledger["output"] += 1
        diaries.append(run.course.diary)
    return Diary.join(diaries)
