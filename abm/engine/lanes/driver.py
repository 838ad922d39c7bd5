"""Feed runs through the generated loop, refilling a lane when its run ends."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from abm.channels.table import NOBODY, Channels
from abm.engine import ledger as book
from abm.engine import noise
from abm.engine.draws import uniform
from abm.engine.jit import entry, inline, intrinsic, routine
from abm.engine.lanes import loop
from abm.engine.lanes import shape as row
from abm.engine.lanes.choice import Flat, Grouped
from abm.engine.lanes.native import Native
from abm.engine.ledger import Batch
from abm.engine.triggers import boxes, turns
from abm.engine.triggers.layout import Watch
from abm.engine.vectors import COUNT_BITS

LANES = 32
_ROUNDS = 1 << 14  # between looks at the event limit and at a request to cancel
_UNGUARDED = np.zeros((0, 2), dtype=np.int64)


class Lanes(NamedTuple):
    """The loop and its memory, [block, row, lane], seen both as floats and as integers."""

    address: int
    numbers: np.ndarray
    reals: np.ndarray
    words: np.ndarray
    owners: np.ndarray
    draws: int  # random numbers in a step
    guarded: np.ndarray  # for each box, its sum and what its rows add up to when that is 0
    noise: np.ndarray  # with rows in place of terms


@intrinsic
def _call(_: Any, address: Any, words: Any, numbers: Any, blocks: Any, rounds: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip(signature.args[1:3], arguments[1:3], strict=True)
        values = [context.make_array(kind)(context, builder, value).data for kind, value in arrays]
        values += arguments[3:]
        kind = ir.FunctionType(ir.IntType(64), [value.type for value in values])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), values)

    return types.int64(types.int64, words, numbers, types.int64, types.int64), emit


@routine
def _load(
    reals: np.ndarray,
    words: np.ndarray,
    ledger: Any,
    stream: Any,
    counts: np.ndarray,
    tallies: np.ndarray,
) -> None:
    words[0], words[1], words[2], words[3] = stream.word0, stream.word1, stream.word2, stream.word3
    words[row.ACTIVE], words[row.EVENTS] = -1, ledger.events
    reals[row.TIME], reals[row.PEAK] = ledger.time, ledger.peak
    for stratum in range(len(counts)):
        words[row.COUNTS + stratum] = COUNT_BITS + int(counts[stratum])
    for tally in range(len(tallies)):
        words[row.COUNTS + len(counts) + tally] = tallies[tally]


@inline
def _forget_window(words: np.ndarray, batch: Batch) -> None:
    words[row.REDRAW] = 0
    for field in range(row.COUNTS + batch.counts.shape[1] + batch.tallies.shape[1], len(words)):
        words[field] = 0


@routine
def _read(words: np.ndarray, counts: np.ndarray, tallies: np.ndarray) -> None:
    for stratum in range(len(counts)):
        counts[stratum] = words[row.COUNTS + stratum] - COUNT_BITS
    for tally in range(len(tallies)):
        tallies[tally] = words[row.COUNTS + len(counts) + tally]


@inline
def _save(words: np.ndarray, stream: Any) -> None:
    stream.word0, stream.word1, stream.word2, stream.word3 = words[0], words[1], words[2], words[3]


@inline
def _skip(stream: Any, draws: int) -> None:
    """Pass over a step whose wait is known to be long. Later ones keep their numbers."""
    for _ in range(draws):
        uniform(stream)


@inline
def _pass_interval(
    table: np.ndarray, draws: int, reals: np.ndarray, words: np.ndarray, ledger: Any
) -> None:
    """Take a lane, whose pending step is later, to the end of an interval of noise."""
    stream = noise.new_stream()
    _save(words, stream)
    _skip(stream, draws)
    words[0], words[1], words[2], words[3] = stream.word0, stream.word1, stream.word2, stream.word3
    reals[row.TIME] = ledger.time = due = reals[row.REDRAW]
    reals[row.REDRAW] = noise.redraw(table, reals, ledger.noise, due, due)


@inline
def _draw_noise(lanes: Lanes, reals: np.ndarray, ledger: Any) -> None:
    reals[row.REDRAW] = math.inf
    if len(lanes.noise):
        reals[row.REDRAW] = noise.redraw(lanes.noise, reals, ledger.noise, ledger.time, 0.0)


@inline
def _limit(reals: np.ndarray, ledger: Any, stop: float) -> None:
    """Have the loop come back at `stop`, at the limits, and when the infected leave or hit 0."""
    reals[row.STOP] = min(stop, reals[row.REDRAW])
    reals[row.LOW] = max(ledger.low, 0.0) if ledger.infected else -1.0
    reals[row.WAKE] = math.inf if ledger.infected else 1.0
    reals[row.HIGH] = ledger.high if ledger.infected else 1.0


@inline
def _arm(guarded: np.ndarray, words: np.ndarray, batch: Batch, run: int, watch: Watch) -> None:
    """Show the triggers a run's counts, and give its lane their boxes."""
    boxes.arm(watch, run, batch.ledgers[run].time, batch.counts[run], batch.tallies[run])
    for number in range(len(guarded)):
        own, first = watch.sums[guarded[number, 0]], len(words) - 2 * (len(guarded) - number)
        low = int(max(own.low, 0.0))
        words[first], words[first + 1] = guarded[number, 1] + low, int(own.high) - low


@entry
def _respond(batch: Batch, run: int, watch: Watch, draws: int) -> int:
    """Take a trigger's next turn, as `turns.take` says, and return its switch."""
    ledger, counts, own = batch.ledgers[run], batch.counts[run], watch.runs[run]
    if not own.changed and own.due > ledger.time:
        _skip(batch.streams[run], draws)
    switch = turns.take(watch, run, ledger, counts, batch.tallies[run])
    for k in range(turns.entries(watch, switch)):
        source, target, people = turns.moved(watch, switch, k)
        for stratum, change in ((source, -people), (target, people)):
            if stratum != NOBODY:
                counts[stratum] += change
    return switch


@inline
def _begin(
    lanes: Lanes, reals: np.ndarray, words: np.ndarray, batch: Batch, run: int, watch: Watch | None
) -> None:
    ledger = batch.ledgers[run]
    _forget_window(words, batch)
    _load(reals, words, ledger, batch.streams[run], batch.counts[run], batch.tallies[run])
    _draw_noise(lanes, reals, ledger)
    if watch is not None:
        _arm(lanes.guarded, words, batch, run, watch)
    stop = book.next_stop(ledger, batch.times, batch.end)
    _limit(reals, ledger, min(stop, boxes.pause(watch, run)))


@inline
def _attend(
    lanes: Lanes, reals: np.ndarray, words: np.ndarray, batch: Batch, run: int, watch: Watch | None
) -> bool:
    """Bring a run's ledger, triggers and outputs up to date, and say whether it has finished."""
    ledger, pending = batch.ledgers[run], reals[row.NEXT]
    counts, tallies = batch.counts[run], batch.tallies[run]
    ledger.time, ledger.events, ledger.peak = reals[row.TIME], words[row.EVENTS], reals[row.PEAK]
    book.note_counts(ledger, reals[row.INFECTED], reals[row.CASES])
    armed = watch is not None and len(lanes.guarded) > 0 and words[row.FIRED] != 0
    if watch is not None and armed:
        _read(words, counts, tallies)
        _arm(lanes.guarded, words, batch, run, watch)
    pause = boxes.pause(watch, run)
    if book.should_stop(ledger):
        ledger.status = book.STOPPED
    elif watch is not None and pause < ledger.time:
        pending = math.inf
    elif math.isnan(pending):
        ledger.status = book.FAULTY
    elif pending <= min(reals[row.STOP], pause):
        _limit(reals, ledger, min(reals[row.STOP], pause))
        return False
    elif pending > reals[row.REDRAW]:
        stop = min(book.next_stop(ledger, batch.times, batch.end), pause)
        if reals[row.REDRAW] <= stop:
            _pass_interval(lanes.noise, lanes.draws, reals, words, ledger)
            _limit(reals, ledger, stop)
            return False
        pending = reals[row.REDRAW]  # nothing is known to be quiet beyond that
    if not armed:
        _read(words, counts, tallies)
    if ledger.status != book.GOING:
        return True
    while ledger.output < len(batch.times) and batch.times[ledger.output] < pending:
        if batch.times[ledger.output] > pause:
            break
        book.record(batch.outputs[run, ledger.output], batch.views, counts, tallies)
        ledger.output += 1
    if watch is not None and pause < min(pending, batch.end):
        _save(words, batch.streams[run])
        if not armed:  # the sums in hand are another run's
            boxes.arm(watch, run, ledger.time, counts, tallies)
        while _respond(batch, run, watch, lanes.draws) != turns.NONE:
            pass
        if ledger.status == book.GOING:
            _begin(lanes, reals, words, batch, run, watch)
        return ledger.status != book.GOING
    if pending > batch.end:
        _save(words, batch.streams[run])
        _skip(batch.streams[run], lanes.draws)
        return True
    _limit(reals, ledger, min(book.next_stop(ledger, batch.times, batch.end), pause))
    return False


@inline
def _admit(lanes: Lanes, batch: Batch, place: int, run: int, watch: Watch | None) -> int:
    """Put the first run from `run` on that has work to do into a lane, and return it."""
    while run < len(batch.ledgers) and batch.ledgers[run].status != book.GOING:
        run += 1
    if run < len(batch.ledgers):
        block, lane = divmod(place, lanes.words.shape[2])
        _begin(lanes, lanes.reals[block, :, lane], lanes.words[block, :, lane], batch, run, watch)
        lanes.owners[place] = run
    return run


@inline
def _close_gap(lanes: Lanes, place: int, last: int) -> None:
    """Move the last busy lane into an idle one, so that whole blocks fall idle."""
    words, width = lanes.words, lanes.words.shape[2]
    idle, busy = words[place // width, :, place % width], words[last // width, :, last % width]
    for field in range(len(idle)):
        idle[field] = busy[field]
    busy[row.ACTIVE] = 0
    lanes.owners[place] = lanes.owners[last]


@entry
def _run_batch(lanes: Lanes, batch: Batch, watch: Watch | None) -> None:
    busy, waiting, width = 0, 0, lanes.words.shape[2]
    while not batch.cancelled[0]:
        while busy < len(lanes.owners) and waiting < len(batch.ledgers):
            waiting = _admit(lanes, batch, busy, waiting, watch) + 1
            busy += waiting <= len(batch.ledgers)
        if not busy:
            return
        block = _call(lanes.address, lanes.words, lanes.numbers, (busy - 1) // width + 1, _ROUNDS)
        if block < 0:
            for place in range(busy):  # a limit that any number of cases meets calls attention
                lanes.reals[place // width, row.HIGH, place % width] = 0.0
            continue
        for lane in range(min(busy - block * width, width) - 1, -1, -1):
            place = block * width + lane
            reals, words = (
                lanes.reals[block, :, lane],
                lanes.words[block, :, lane],
            )
            quiet = reals[row.LOW] < reals[row.INFECTED] < reals[row.WAKE]
            if watch is not None and len(lanes.guarded) and words[row.FIRED]:
                quiet = False
            if quiet and reals[row.CASES] < reals[row.HIGH] and reals[row.NEXT] <= reals[row.STOP]:
                continue
            if _attend(lanes, reals, words, batch, lanes.owners[place], watch):
                busy -= 1
                _close_gap(lanes, place, busy)


@entry
def _run_one(
    lanes: Lanes, batch: Batch, table: np.ndarray, stop: float, log: np.ndarray, watch: Watch | None
) -> tuple[int, bool]:
    reals, words = lanes.reals[0, :, 0], lanes.words[0, :, 0]
    ledger, stream = batch.ledgers[0], batch.streams[0]
    _load(reals, words, ledger, stream, batch.counts[0], batch.tallies[0])
    if not reals[row.REDRAW]:
        _draw_noise(lanes, reals, ledger)
    reals[row.LOW], run = -1.0, np.int64(0)
    reals[row.WAKE] = reals[row.HIGH] = math.inf
    logged = idle = 0
    while logged < len(log) and idle < _ROUNDS and ledger.status == book.GOING:
        reals[row.STOP] = min(stop, boxes.pause(watch, run), reals[row.REDRAW])
        if boxes.pause(watch, run) < ledger.time:
            break
        if _call(lanes.address, lanes.words, lanes.numbers, 1, 1) == 0:
            if math.isnan(reals[row.NEXT]):
                ledger.time, ledger.status = reals[row.TIME], book.FAULTY
            elif reals[row.STOP] == reals[row.REDRAW]:
                _pass_interval(lanes.noise, lanes.draws, reals, words, ledger)
                idle += 1
                continue
            break
        log[logged].time = ledger.time = reals[row.TIME]
        if words[row.FIRED] == len(table):
            idle += 1
            continue
        log[logged].channel = words[row.FIRED]
        logged += 1
        book.note_event(ledger, table[words[row.FIRED]])
        if watch is not None:
            boxes.note_event(watch, run, words[row.FIRED], ledger.time)
        if book.should_stop(ledger):
            ledger.status = book.STOPPED
    _save(words, stream)
    _read(words, batch.counts[0], batch.tallies[0])
    return logged, logged < len(log) and idle < _ROUNDS


@entry
def _discard_pending(lanes: Lanes, batch: Batch, draws: int) -> None:
    _skip(batch.streams[0], draws)
    _forget_window(lanes.words[0, :, 0], batch)


class LaneKernel:
    """The lanes kernel for one set of channels."""

    def __init__(self, channels: Channels) -> None:
        self.channels = channels
        self._shape, self._numbers = row.shape_and_numbers(channels)
        self._noise = channels.terms.noise.copy()
        self._noise["term"] = self._shape.draws + np.arange(len(self._noise))
        self._guarded: tuple[row.Shape, np.ndarray] | None = None

    def _guarding(self, watch: Watch) -> tuple[row.Shape, np.ndarray]:
        """Return the shape that watches the sums that events change, and `Lanes.guarded`."""
        if self._guarded is None:
            sums, watched, guarded = watch.sums, [], []
            for number in np.flatnonzero(sums["moving"]).tolist():
                rows = watch.members["index"][slice(*sums["members"][number : number + 2])]
                tallied = bool(sums["tallied"][number])
                watched.append(tuple((rows + tallied * len(self._shape.infected)).tolist()))
                surplus = 0 if tallied else (len(rows) * COUNT_BITS + 2**63) % 2**64 - 2**63
                guarded.append((number, surplus))
            shape = replace(self._shape, watched=tuple(watched))
            self._guarded = shape, np.array(guarded, dtype=np.int64).reshape(-1, 2)
        return self._guarded

    def memory(self, width: int, blocks: int, watch: Watch | None = None) -> tuple[Lanes, Native]:
        """Return empty lanes, aligned to cache lines, and the loop that must outlive them."""
        model, guarded = self._guarding(watch) if watch else (self._shape, _UNGUARDED)
        shape = (blocks, model.rows, width)
        spare = np.zeros(math.prod(shape) + 16)
        reals = spare[-spare.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)
        code, owners = loop.compiled(model, width), np.zeros(blocks * width, dtype=np.int64)
        draws, words = 2 + (Grouped if model.grouped else Flat).DRAWS, reals.view(np.int64)
        memory = reals, words, owners
        return Lanes(code.address, self._numbers, *memory, draws, guarded, self._noise), code

    def run(self, batch: Batch, watch: Watch | None) -> None:
        """Take every run of a batch to its end."""
        width = loop.best_width(self._shape, len(batch.ledgers))
        lanes, _loop = self.memory(width, LANES // width, watch)
        _run_batch(lanes, batch, watch)

    def start(self, batch: Batch, watch: Watch | None) -> "LaneRun":
        """Return a stepper for the one run of `batch`."""
        return LaneRun(self, batch, watch)


class LaneRun:
    """One run, taken a few events at a time through the same arithmetic as a batch."""

    def __init__(self, kernel: LaneKernel, batch: Batch, watch: Watch | None) -> None:
        self._lanes, self._loop = kernel.memory(1, 1)
        self.batch, self._table, self._watch = batch, kernel.channels.table, watch
        if watch:
            boxes.arm(watch, 0, batch.ledgers["time"][0], batch.counts[0], batch.tallies[0])

    def advance(self, stop: float, log: np.ndarray) -> tuple[int, bool]:
        """Go towards `stop`; return the number of events logged, and whether it got there."""
        return _run_one(self._lanes, self.batch, self._table, stop, log, self._watch)

    def shift(self, source: int, target: int) -> None:
        """Move a person from outside the kernel, at the ledger's time."""
        for stratum, change in ((source, -1), (target, 1)):
            if stratum != NOBODY:
                self.batch.counts[0, stratum] += change
        self.leave()

    def respond(self) -> int:
        """Take the next turn of a trigger that is due, and return its switch."""
        _discard_pending(self._lanes, self.batch, 0)
        return _respond(self.batch, 0, self._watch, self._lanes.draws)

    def leave(self) -> None:
        """Give up the pending event, as at the end of a period."""
        _discard_pending(self._lanes, self.batch, self._lanes.draws)
