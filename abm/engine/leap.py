"""Adaptive tau-leaping that keeps small counts exact. It is approximate.

A class is the residents of one city in one age group and compartment. Channels into or out of a
small class are simulated exactly, by the tree kernel, during each leap. The rest are then drawn
together. A person sets out on a round trip, or comes back, with chance rate x step, which keeps
both the mean length of a trip and the share of people who are away.

Changes of class are Poisson. Each leap makes up for half of what the rate changed by in the last,
so that over many leaps the rate is summed by the trapezoid rule. The mean and the variance are then
right to second order in the step; plain leaps would also take the damping out of slow cycles.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abm.channels import terms as op
from abm.channels.table import NOBODY, Channels
from abm.engine import draws, noise
from abm.engine import ledger as book
from abm.engine.bundle import Bundle
from abm.engine.jit import entry, inline, routine
from abm.engine.ledger import Batch
from abm.engine.tree import driver, refresh, rows, update
from abm.engine.tree.arrays import Tree
from abm.scenario.strata import Strata

SMALL = 100
# In one leap a class may drift by this share of itself, and fluctuate by the second (the
# conditions of Cao, Gillespie and Petzold); a person moves with at most the third as chance.
DRIFT, NOISE, MOST_CHANCE = 0.02, 0.04, 0.5
MOST_CHANGE = 0.1  # the chance with which a person may change class in one leap
_STALE = 0.01  # the share by which exact events may change a rate during a leap
_SMOOTH = 0.25  # a rate that changes by more than this between leaps has jumped
_FEW = 5  # a Poisson number could overdraw a stratum of fewer people
_TIME_CHANGE = 0.05  # the share by which time may change the rates within a leap
_GLANCE = 0.05  # the chance of a person's exact change of class between looks at the rates
_MOST_GLANCES = 1000
_MANY = 2.0**45  # a binomial with this many trials stands in for a Poisson

_CLASS = np.dtype([("size", "f8"), ("drift", "f8"), ("noise", "f8"), ("small", "?")], align=True)


@dataclass(frozen=True)
class Leaper(Bundle):
    """The channels, the classes, and scratch space. NOBODY's class is the last."""

    table: np.ndarray
    home_class: np.ndarray
    place_class: np.ndarray
    homes: np.ndarray
    places: np.ndarray
    exact: np.ndarray  # each channel's weight in the exact part, and else 0
    leapt: np.ndarray  # the channels of the leap; their number is in the last entry
    factors: np.ndarray  # by term
    earlier: np.ndarray  # the same, at the time of the last leap's middle
    last: np.ndarray  # by channel: its factor times the size of its class in the last leap, or 0
    exposed: np.ndarray  # by term: what that factor multiplies in the leap's total rate
    left: np.ndarray  # by stratum: the people who have not moved yet
    chance: np.ndarray  # by stratum: the chance used up so far
    no_log: np.ndarray


@routine
def _classify(leaper: Leaper, counts: np.ndarray) -> bool:
    """Add up the classes, and say whether any has become or ceased to be small."""
    for classes in (leaper.homes, leaper.places):
        for index in range(len(classes)):
            classes[index].size = classes[index].drift = classes[index].noise = 0.0
    for stratum in range(len(counts)):
        leaper.homes[leaper.home_class[stratum]].size += counts[stratum]
        leaper.places[leaper.place_class[stratum]].size += counts[stratum]
    changed = False
    for index in range(len(leaper.homes) - 1):
        home = leaper.homes[index]
        changed |= home.small != (home.size < SMALL)
        home.small = home.size < SMALL
    return changed


@routine
def _partition(leaper: Leaper) -> None:
    leapt = 0
    for index in range(len(leaper.table)):
        channel, homes = leaper.table[index], leaper.home_class
        small = (
            leaper.homes[homes[channel.source]].small or leaper.homes[homes[channel.target]].small
        )
        leaper.exact[index] = channel.weight if small else 0.0
        if small:
            leaper.last[index] = 0.0
        elif channel.weight:
            leaper.leapt[leapt] = index
            leapt += 1
    leaper.leapt[-1] = leapt


@inline
def _read_factors(tree: Tree, factors: np.ndarray, time: float) -> None:
    for position in range(len(tree.groups) - 1):
        factors[tree.groups[position].factor] = update.factor_at(tree, position, time)


@inline
def _note_flow(classes: np.ndarray, source: int, target: int, rate: float) -> None:
    if source != target:
        classes[source].drift -= rate
        classes[target].drift += rate
        classes[source].noise += rate
        classes[target].noise += rate


@routine
def _longest_step(leaper: Leaper, values: np.ndarray) -> tuple[float, float]:
    """Return the longest safe leap and the total rate of its channels; NaN for a bad rate."""
    total = fastest = 0.0
    for stratum in range(len(leaper.chance)):
        leaper.chance[stratum] = 0.0
    for position in range(leaper.leapt[-1]):
        channel = leaper.table[leaper.leapt[position]]
        if values[channel.slot]:
            each = channel.weight * leaper.factors[channel.factor]
            if not 0 <= each < math.inf:
                return math.nan, math.nan
            rate, source, target = each * values[channel.slot], channel.source, channel.target
            total += rate
            _note_flow(leaper.homes, leaper.home_class[source], leaper.home_class[target], rate)
            _note_flow(leaper.places, leaper.place_class[source], leaper.place_class[target], rate)
            if source != NOBODY:
                changes = leaper.home_class[source] != leaper.home_class[target]
                leaper.chance[source] += each / (MOST_CHANGE if changes else MOST_CHANCE)
                fastest = max(fastest, leaper.chance[source])
    step = 1 / fastest
    for index in range(len(leaper.homes) - 1):
        home, place = leaper.homes[index], leaper.places[index]
        if not home.small:
            step = min(
                step, DRIFT * home.size / abs(home.drift), (NOISE * home.size) ** 2 / home.noise
            )
        # Visitors come and go by chance, so a change within that noise is not a drift.
        step = min(step, (DRIFT * place.size + math.sqrt(place.size) + 1) / abs(place.drift))
    return step, total


@routine
def _steady_step(tree: Tree, leaper: Leaper, time: float, step: float) -> float:
    """Shorten a leap until time changes its rates little."""
    while step > 1e-12 * max(time, 1e-6):
        refresh.bound_window(tree, time, time + step)
        total = gap = 0.0
        for position in range(leaper.leapt[-1]):
            channel = leaper.table[leaper.leapt[position]]
            exposed = channel.weight * tree.values[channel.slot]
            if exposed and tree.table[channel.factor].depends & op.TIMED:
                box = tree.boxes[channel.factor]
                spread, top = exposed * (box.high - box.low), exposed * box.high
                gap, total = gap + max(spread - _TIME_CHANGE * top, 0.0), total + top
        if gap * step <= 0.1 and total < math.inf:
            break
        step /= 2
    return step


@inline
def _span(leaper: Leaper, index: int, step: float, before: float) -> float:
    """Return the time for which a change of class is drawn, after a leap of length `before`."""
    channel, last = leaper.table[index], leaper.last[index]
    size = max(leaper.homes[leaper.home_class[channel.source]].size, 1.0)
    now, leaper.last[index] = (
        leaper.earlier[channel.factor] * size,
        leaper.factors[channel.factor] * size,
    )
    if not abs(now - last) < _SMOOTH * min(now, last):
        return step
    return max(step + before / 2 * (now - last) / now, 0.0)


@routine
def _leap(leaper: Leaper, batch: Batch, run: int, step: float, before: float) -> None:
    counts, ledger, stream = batch.counts[run], batch.ledgers[run], batch.streams[run]
    for stratum in range(len(counts)):
        leaper.left[stratum], leaper.chance[stratum] = counts[stratum], 0.0
    infected, cases = ledger.infected, ledger.cases
    for position in range(leaper.leapt[-1]):
        channel = leaper.table[leaper.leapt[position]]
        source, chance = channel.source, channel.weight * leaper.factors[channel.factor]
        changes = leaper.home_class[source] != leaper.home_class[channel.target]
        chance *= _span(leaper, leaper.leapt[position], step, before) if changes else step
        if source == NOBODY:
            moved = draws.binomial(stream, _MANY, chance / _MANY)
        elif leaper.left[source] and chance > 0:
            left, share = leaper.left[source], chance / max(1 - leaper.chance[source], chance)
            trials = max(_MANY, left) if changes and left >= _FEW else left
            moved = min(draws.binomial(stream, trials, share * (left / trials)), left)
            leaper.chance[source] += chance
            leaper.left[source] -= moved
            counts[source] -= moved
        else:
            continue
        if channel.target != NOBODY:
            counts[channel.target] += moved
        if channel.tally != NOBODY:
            batch.tallies[run, channel.tally] += int(moved)
        ledger.events += int(moved)
        infected += channel.infected * moved
        cases += channel.cases * moved
    book.note_counts(ledger, infected, cases)


@inline
def _run_exactly(tree: Tree, leaper: Leaper, batch: Batch, run: int, stop: float) -> None:
    while not (
        driver.advance(tree, batch, run, stop, leaper.no_log, None)[1] or batch.cancelled[0]
    ):
        pass
    driver.read_counts(tree, batch.counts[run])
    if batch.ledgers[run].status == book.GOING:
        batch.ledgers[run].time = stop


@routine
def _glances(leaper: Leaper, step: float) -> int:
    """Return how often to look at the rates in a leap, given how fast the exact part moves."""
    fastest, homes = 0.0, leaper.home_class
    for index in range(len(leaper.table)):
        channel = leaper.table[index]
        if leaper.exact[index] and homes[channel.source] != homes[channel.target]:
            each = channel.weight * leaper.factors[channel.factor]
            if channel.source != NOBODY and fastest < each < math.inf:
                fastest = each
    return int(min(fastest * step / _GLANCE, _MOST_GLANCES)) + 1


@routine
def _outdated(tree: Tree, leaper: Leaper, middle: float, remaining: float) -> bool:
    """Say whether the exact part has changed the leap's rates by enough to matter."""
    gap = 0.0
    for position in range(len(tree.groups) - 1):
        factor = tree.groups[position].factor
        if leaper.exposed[factor]:
            change = abs(update.factor_at(tree, position, middle) - leaper.factors[factor])
            gap += leaper.exposed[factor] * max(change - _STALE * leaper.factors[factor], 0.0)
    return not gap * remaining <= 0.01


@routine
def _run_exact_part(tree: Tree, leaper: Leaper, batch: Batch, run: int, end: float) -> bool:
    """Go exactly up to `end`, and say so; or less far, if that changes the leap's rates.

    A few cases can set the rate between two large classes, and be gone long before those drift.
    """
    ledger = batch.ledgers[run]
    start = ledger.time
    glances = _glances(leaper, end - start)
    if glances > 1:
        for position in range(len(tree.groups) - 1):
            leaper.exposed[tree.groups[position].factor] = 0.0
        for position in range(leaper.leapt[-1]):
            channel = leaper.table[leaper.leapt[position]]
            leaper.exposed[channel.factor] += channel.weight * tree.values[channel.slot]
    for glance in range(glances - 1, -1, -1):
        remaining = (end - start) * glance / glances
        _run_exactly(tree, leaper, batch, run, max(end - remaining, start))
        if glance and (
            ledger.status != book.GOING or _outdated(tree, leaper, (start + end) / 2, remaining)
        ):
            return False
    return True


@routine
def _restart(tree: Tree, counts: np.ndarray, time: float) -> bool:
    """Work out the rates from some counts, and say if they are usable. The noise stays as it is."""
    refresh.restart(tree, counts)
    tree.clock[0].redraw = math.inf
    return refresh.refresh(tree, time)


@entry
def _run_batch(tree: Tree, leaper: Leaper, batch: Batch, weights: np.ndarray) -> None:
    worthwhile = 10 + len(weights) / 4  # a leap costs about as much as this many events
    for run in range(len(batch.ledgers)):
        ledger, counts, sorted_out = batch.ledgers[run], batch.counts[run], False
        before = redraw = 0.0  # the length of the last leap, and when noise next changes
        while ledger.status == book.GOING and not batch.cancelled[0]:
            time, stop = ledger.time, book.next_stop(ledger, batch.times, batch.end)
            if time >= stop:
                if ledger.output == len(batch.times):
                    break
                book.record(
                    batch.outputs[run, ledger.output], batch.views, counts, batch.tallies[run]
                )
                ledger.output += 1
                continue
            if _classify(leaper, counts) or not sorted_out:
                _partition(leaper)
                rows.weigh(tree, leaper.exact)
                sorted_out = True
            usable = _restart(tree, counts, time)
            _read_factors(tree, leaper.earlier, time - before / 2)
            if len(tree.noise):
                if time >= redraw:  # only now, so that a new draw is not taken for a drift
                    redraw = noise.redraw(tree.noise, tree.values, ledger.noise, time, redraw)
                    usable = _restart(tree, counts, time)
                stop = min(stop, redraw)
            _read_factors(tree, leaper.factors, time)
            step, rate = _longest_step(leaper, tree.values)
            if not usable or math.isnan(rate):
                ledger.status = book.FAULTY
                break
            if 3 * step > stop - time:  # even steps, since a sliver could not make up for the last
                step = (stop - time) / max(np.ceil((stop - time) / step), 1.0)
            if tree.clock[0].timed:
                step = _steady_step(tree, leaper, time, step)
                _read_factors(tree, leaper.factors, time + step / 2)
                tree.clock[0].stale = 1
            if rate * step < worthwhile:
                rows.weigh(tree, weights)
                tree.clock[0].stale, sorted_out, before = 1, False, 0.0
                _run_events(tree, leaper, batch, run, stop, 20 * worthwhile)
                continue
            end = stop if step == stop - time else time + step
            whole = _run_exact_part(tree, leaper, batch, run, end)
            if ledger.status == book.GOING:
                step = step if whole else ledger.time - time
                _leap(leaper, batch, run, step, before)
                before = step
                if book.should_stop(ledger):
                    ledger.status = book.STOPPED


@inline
def _run_events(
    tree: Tree, leaper: Leaper, batch: Batch, run: int, stop: float, most: float
) -> None:
    """Go on exactly for `most` events, or up to `stop`."""
    ledger = batch.ledgers[run]
    limit, ledger.most_events = ledger.most_events, ledger.events + most
    _run_exactly(tree, leaper, batch, run, stop)
    ledger.most_events = limit
    if ledger.status == book.STOPPED and not book.should_stop(ledger):
        ledger.status = book.GOING


class LeapKernel:
    """The leaping kernel for one set of channels."""

    def __init__(self, channels: Channels, strata: Strata) -> None:
        self.channels, self._tree = channels, driver.TreeKernel(channels).tree
        self._classes = strata.index(len(strata.cities), 0, 0)
        self._members: list[Any] = [
            np.append(strata.index(city, strata.age, strata.compartment), self._classes)
            for city in (strata.residence, strata.location)
        ]

    def run(self, batch: Batch, watch: None) -> None:
        """Take every run of a batch to its end."""
        table, strata = self.channels.table, batch.counts.shape[1]
        leaper = Leaper(
            table,
            self._members[0],
            self._members[1],
            np.zeros(self._classes + 1, _CLASS),
            np.zeros(self._classes + 1, _CLASS),
            np.zeros(len(table)),
            np.zeros(len(table) + 1, dtype=np.int64),
            self.channels.terms.values.copy(),
            self.channels.terms.values.copy(),
            np.zeros(len(table)),
            np.zeros(len(self.channels.terms.table)),
            np.zeros(strata),
            np.zeros(strata),
            np.zeros(0, book.EVENT),
        )
        # Leaping rewrites the weights, which other runs of the tree share.
        tree = self._tree.fresh()
        tree = replace(tree, leaves=tree.leaves.copy(), shares=tree.shares.copy())
        _run_batch(tree, leaper, batch, table["weight"].copy())
