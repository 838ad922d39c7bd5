"""Take runs through a scenario's periods: choose each one's kernel, and apply its moves.

A period starts afresh from the counts, with streams of its own, so interventions need nothing
from the kernels.
"""

import functools
import math
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.channels.table import NOBODY, Channels, Tallies, build_channels, causes
from abm.engine import arithmetic, draws, seeds
from abm.engine import ledger as book
from abm.engine.averaged.census import Census
from abm.engine.jit import entry
from abm.engine.lanes.driver import LaneKernel
from abm.engine.lanes.loop import fits
from abm.engine.ledger import Batch
from abm.engine.tree.driver import TreeKernel
from abm.errors import RateError
from abm.scenario.disease import Rule
from abm.scenario.interventions import Move, Period
from abm.scenario.scenario import Scenario

if TYPE_CHECKING:
    from abm.engine.averaged.driver import AveragedKernel
    from abm.engine.leap import LeapKernel

    Kernel = LaneKernel | TreeKernel | LeapKernel | AveragedKernel

_building = threading.Lock()


class Kernels:
    """A scenario's kernels, built as each set of active interventions is met."""

    def __init__(self, scenario: Scenario, method: str, frozen: bool, cases: np.ndarray) -> None:
        self.scenario, self._method, self._frozen, self._cases = scenario, method, frozen, cases
        scenario.require_timed("the engine", "Solve the ODE.")
        for move in (move for item in scenario.interventions for move in item.moves):
            if move.size or move.arrives or move.leaves:
                raise RateError(f"{scenario.source}: the engine cannot make the move {move.name}.")
        self._built = functools.lru_cache(maxsize=32)(self._build)

    def during(self, period: Period) -> Any:
        """Return the kernel for a period."""
        with _building:
            return self._built(period.active)

    def _build(self, active: tuple[int, ...]) -> "Kernel":
        values = self.scenario.values_during(active)
        channels = build_channels(self.scenario, values, self._frozen, self._cases)
        if self._method == "leap":
            from abm.engine.leap import LeapKernel

            return LeapKernel(channels, self.scenario.strata)
        if self._method == "averaged":
            from abm.engine.averaged.driver import AveragedKernel

            return AveragedKernel(channels, self.scenario)
        return choose_kernel(channels)


def choose_kernel(channels: Channels) -> LaneKernel | TreeKernel:
    """Choose by the model's shape alone, so that a replicate is one history however it is run."""
    return LaneKernel(channels) if fits(channels) else TreeKernel(channels)


def kernels_for(
    scenario: Scenario, method: str = "exact", frozen: bool = False, cases: np.ndarray | None = None
) -> Kernels:
    """Return a scenario's kernels, keeping the last few for the next call."""
    cases = scenario.strata.cases if cases is None else cases
    return _kept(id(scenario), scenario, method, frozen, cases.tobytes())


@functools.lru_cache(maxsize=4)
def _kept(identity: int, scenario: Scenario, method: str, frozen: bool, cases: bytes) -> Kernels:
    """`identity` spares comparing scenarios, which reads all of both."""
    return Kernels(scenario, method, frozen, np.frombuffer(cases, dtype=bool))


def new_batch(
    scenario: Scenario, counts: Any, cases: np.ndarray | None = None, method: str = "exact"
) -> Batch:
    """Return runs that start from a copy of `counts[run]`, with no limits and no outputs."""
    counts = Census.of(counts) if method == "averaged" else np.array(counts, float, order="C")
    ledgers = np.zeros(len(counts), book.LEDGER)
    cases = np.array(scenario.strata.cases if cases is None else cases)
    ledgers["infected"] = total(counts, scenario.strata.infected)
    ledgers["cases"] = ledgers["peak"] = total(counts, cases)
    ledgers["low"] = -1
    for name in ("high", "most_events", "first_fadeout", "last_fadeout"):
        ledgers[name] = math.inf
    return Batch(
        ledgers=ledgers,
        streams=np.zeros(len(counts), seeds.STREAM),
        counts=counts,
        tallies=np.zeros((len(counts), Tallies(scenario).size), dtype=np.int64),
        outputs=np.zeros((len(counts), 0, 0), dtype=np.int64),
        views=np.zeros((0, counts.shape[1]), dtype=np.int64),
        times=np.zeros(0),
        end=0.0,
        cancelled=np.zeros(1, dtype=np.uint8),
        cases=cases,
    )


def total(counts: np.ndarray | Census, mask: np.ndarray) -> np.ndarray:
    """Sum counts [..., stratum] over the strata in a mask."""
    return counts @ mask if isinstance(counts, Census) else counts[..., mask].sum(axis=-1)


@entry
def _note_changes(ledgers: np.ndarray, infected: np.ndarray, cases: np.ndarray) -> None:
    for run in range(len(ledgers)):
        ledger = ledgers[run]
        book.note_counts(ledger, ledger.infected + infected[run], ledger.cases + cases[run])


def note_moves(
    scenario: Scenario, batch: Batch, source: np.ndarray, target: np.ndarray, moved: np.ndarray
) -> None:
    """Note that `moved[run, k]` went from `source[k]` to `target[k]` outside a kernel."""
    changes = (
        moved @ (1.0 * (mask[target] & (target != NOBODY)) - (mask[source] & (source != NOBODY)))
        for mask in (scenario.strata.infected, batch.cases)
    )
    _note_changes(batch.ledgers, *changes)


def draw_move(move: Move, counts: np.ndarray, streams: np.ndarray) -> np.ndarray:
    """Return how many people [run, stratum of the move] a move takes."""
    sizes = np.ascontiguousarray(counts[:, move.source])
    taken = np.zeros_like(sizes)
    if move.fraction is not None:
        draws.thin(streams, sizes, move.fraction, taken)
    else:
        draws.sample(streams, sizes, float(move.count or 0), taken, np.zeros(len(move.source)))
    return taken


def enter(
    kernels: Kernels, period: Period, batch: Batch, seed: int, replicates: np.ndarray
) -> Iterator[tuple[Move, np.ndarray]]:
    """Start a period for the runs that are going, yielding each move once it is applied."""
    scenario, ledgers = kernels.scenario, batch.ledgers
    batch.streams[:] = seeds.streams(seed, replicates, "events", period.number)
    # A run that starts from a later state has met this period's moves already.
    due = (ledgers["status"] == book.GOING) & (
        (ledgers["time"] < period.start) | (not period.number)
    )
    due &= ledgers["time"] <= period.start
    ledgers["time"][due] = period.start
    census = batch.counts if isinstance(batch.counts, Census) else None
    if census:
        streams = seeds.streams(seed, replicates, "places", period.number)
        census.scatter(scenario.strata, kernels.during(period).pools, period.moves, streams, due)
    for number, whole in enumerate(period.moves):
        move = census.narrow(whole) if census else whole
        streams = seeds.streams(seed, replicates, "move", period.number, number)
        taken = draw_move(move, batch.counts, streams) * due[:, None]
        batch.counts[:, move.source] -= taken
        batch.counts[:, move.target] += taken
        note_moves(scenario, batch, move.source, move.target, taken)
        yield move, taken


def apply_limits(scenario: Scenario, period: Period, ledgers: np.ndarray, extinct: bool) -> None:
    """Stop the runs that are at a limit. With `extinct`, 0 is one once no case can be imported."""
    if extinct and scenario.infected and period.start >= scenario.last_import:
        ledgers["low"] = 0
    outside = (ledgers["infected"] <= ledgers["low"]) | (ledgers["cases"] >= ledgers["high"])
    ledgers["status"][outside & (ledgers["status"] == book.GOING)] = book.STOPPED


def run_batch(
    kernels: Kernels, batch: Batch, seed: int, replicates: np.ndarray, stop_extinct: bool
) -> None:
    """Take a batch through every period up to its end."""
    scenario, ledgers = kernels.scenario, batch.ledgers
    for period in scenario.periods():
        if period.start > batch.end or batch.cancelled[0]:
            break
        for _ in enter(kernels, period, batch, seed, replicates):
            pass
        apply_limits(scenario, period, ledgers, stop_extinct)
        later = (ledgers["status"] == book.GOING) & (ledgers["time"] >= period.end)
        ledgers["status"][later] = book.STOPPED
        kernel = kernels.during(period)
        times = batch.times[: np.searchsorted(batch.times, period.end)]
        kernel.run(batch._replace(times=times, end=min(batch.end, np.nextafter(period.end, 0))))
        ledgers["status"][later] = book.GOING
        for run in np.flatnonzero(ledgers["status"] == book.FAULTY)[:1]:
            raise fault(scenario, kernel.channels, batch, run, seed, replicates[run])
        if not (ledgers["status"] == book.GOING).any():
            break


def fault(
    scenario: Scenario, channels: Channels, batch: Batch, run: int, seed: int, replicate: int
) -> RateError:
    """Return the error for a run that met a rate it cannot use."""
    terms, table, time = channels.terms, channels.table, batch.ledgers["time"][run]
    values = terms.values.copy()
    values[: terms.slots] = np.resize(batch.counts[run], terms.slots)
    arithmetic.evaluate(terms.table, values, terms.addends, terms.series, time)
    with np.errstate(all="ignore"):
        rates = table["weight"] * values[table["factor"]]
        rates[table["weight"] * values[table["slot"]] == 0] = 0
        wrong = ~((rates >= 0) & (rates < math.inf))
    channel = int(wrong.argmax() if wrong.any() else rates.argmax())
    cause, source = causes(scenario)[table["cause"][channel]], table["source"][channel]
    if isinstance(cause, Rule):
        text = next((t.text for t in scenario.disease.transitions if t.name == cause.name), "")
        what = f"'{cause.name} : {text}'"
    else:
        what = f"{cause.name} ({scenario.routes.place(cause.route[0])})"
    city = terms.city[table["factor"][channel]]
    who = scenario.cities[city] if source == NOBODY else scenario.strata.describe(source)
    present = zip(
        scenario.states, scenario.strata.by_location(batch.counts[run])[city], strict=True
    )
    rate = rates[channel]
    fix = "Keep it at 0 or more, as with max(0, ...)." if rate < 0 else _UNDEFINED
    shown = f"negative ({rate:.3g})" if rate < 0 else "NaN" if math.isnan(rate) else "infinite"
    return RateError(
        f"{scenario.source}: the rate of {what} turned {shown} for {who} at t = {time:.5g}, with "
        f"{', '.join(f'{state} = {count:.0f}' for state, count in present)} present "
        f"(seed {seed}, replicate {replicate}). {fix}"
    )


_UNDEFINED = "Look for a division by zero, an overflow, or the log or root of a negative number."
