"""Choose the kernel for each set of parameter values, and keep the books outside the kernels."""

import functools
import math
import threading
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from abm.channels.table import NOBODY, Channels, Tallies, build_channels, causes
from abm.engine import arithmetic, noise, seeds
from abm.engine import ledger as book
from abm.engine.averaged.census import Census
from abm.engine.jit import entry
from abm.engine.lanes.driver import LaneKernel
from abm.engine.lanes.loop import fits
from abm.engine.ledger import Batch
from abm.engine.tree.driver import TreeKernel
from abm.engine.triggers.layout import Plan
from abm.engine.triggers.local import compare, local_switches
from abm.errors import RateError
from abm.scenario.disease import Rule
from abm.scenario.interventions import Active, Period
from abm.scenario.scenario import Scenario

if TYPE_CHECKING:
    from abm.engine.averaged.driver import AveragedKernel
    from abm.engine.leap import LeapKernel

    Kernel = LaneKernel | TreeKernel | LeapKernel | AveragedKernel

_building = threading.RLock()
_FEW_SWITCHES = 6  # lanes can have a kernel for every choice of these


class Kernels:
    """A scenario's kernels, built as each set of active interventions is met."""

    def __init__(self, scenario: Scenario, method: str, frozen: bool, cases: np.ndarray) -> None:
        self.scenario, self._method, self._frozen, self._cases = scenario, method, frozen, cases
        self._built = functools.lru_cache(256 if scenario.strata.size < 1000 else 32)(self._build)
        self._regional = functools.lru_cache(32)(self._build_regional)
        self._wirings: WeakKeyDictionary[Any, dict[str, np.ndarray]] = WeakKeyDictionary()
        self._threads = threading.local()

    def during(self, period: Period) -> Any:
        """Return the kernel for a period in which no trigger is in force."""
        return self.under(period.active)

    def under(self, active: tuple[Active, ...]) -> Any:
        """Return the kernel for the values of some interventions."""
        with _building:
            return self._built(active)

    def channels(self, active: tuple[Active, ...]) -> Channels:
        """Build the channels for the values of some interventions."""
        values = self.scenario.values_during(active)
        return build_channels(self.scenario, values, self._frozen, self._cases)

    def _build(self, active: tuple[Active, ...]) -> "Kernel":
        return self._kernel(self.channels(active))

    def _kernel(self, channels: Channels) -> "Kernel":
        if self._method == "leap":
            from abm.engine.leap import LeapKernel

            return LeapKernel(channels, self.scenario.strata)
        if self._method == "averaged":
            from abm.engine.averaged.driver import AveragedKernel

            return AveragedKernel(channels, self.scenario)
        return TreeKernel(channels) if self.scenario.kernel == "tree" else choose_kernel(channels)

    @functools.cached_property
    def local(self) -> np.ndarray:
        """Mark the switches that a `regional` kernel follows by itself."""
        local = local_switches(self.scenario)
        few = 0 < local.sum() <= _FEW_SWITCHES and isinstance(self.under(()), LaneKernel)
        return local & (not few)

    def regional(self, active: tuple[Active, ...]) -> Any:
        """Return the kernel for some values and any state of the `local` switches, if one can."""
        with _building:
            return self._regional(active)

    def _build_regional(self, active: tuple[Active, ...]) -> Any:
        choices = [active]
        for number in np.unique(self.scenario.switches.rules["intervention"][self.local]).tolist():
            choices += [(*choice, number) for choice in choices]
        built = [self.channels(choice) for choice in choices]
        kernel: Any = self._kernel(built[0]) if self._method == "averaged" else TreeKernel(built[0])
        if found := compare(self.scenario, self.local, built):
            kernel.take_regions(found)
        return kernel if kernel.regions else None

    @functools.cached_property
    def plan(self) -> Plan:
        """The scenario's triggers, as arrays."""
        return Plan(self.scenario)

    def wiring(self, kernel: Any) -> dict[str, np.ndarray]:
        """Return what joins the triggers to a kernel."""
        from abm.engine.triggers.wiring import wire

        with _building:
            if kernel not in self._wirings:
                pools = getattr(kernel, "pools", None)
                self._wirings[kernel] = wire(self.plan, kernel.channels, pools)
                self._wirings[kernel]["local"] = self.local & bool(getattr(kernel, "regions", None))
            return self._wirings[kernel]

    def memory(self) -> dict[str, np.ndarray]:
        """Return the boxes that this thread has found for the triggers."""
        if not hasattr(self._threads, "memory"):
            self._threads.memory = self.plan.memory()
        return self._threads.memory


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


def apply_limits(scenario: Scenario, period: Period, ledgers: np.ndarray, extinct: bool) -> None:
    """Stop the runs that are at a limit. With `extinct`, 0 is one once no case can be imported."""
    if extinct and scenario.infected and period.start >= scenario.last_import:
        ledgers["low"] = 0
    outside = (ledgers["infected"] <= ledgers["low"]) | (ledgers["cases"] >= ledgers["high"])
    ledgers["status"][outside & (ledgers["status"] == book.GOING)] = book.STOPPED


def fault(
    scenario: Scenario, channels: Channels, batch: Batch, run: int, seed: int, replicate: int
) -> RateError:
    """Return the error for a run that met a rate it cannot use."""
    terms, table, time = channels.terms, channels.table, batch.ledgers["time"][run]
    values = terms.values.copy()
    values[: terms.slots] = np.resize(batch.counts[run], terms.slots)
    noise.redraw(terms.noise, values, batch.ledgers["noise"][run], time, 0.0)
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
    drawn, when = "", (seed, np.array([replicate]), np.array([time]))
    for name in scenario.noisy:
        drawn += f" and {name} = {noise.values_at(scenario, name, *when)[0, 0, city]:.3g}"
    rate = rates[channel]
    fix = "Keep it at 0 or more, as with max(0, ...)." if rate < 0 else _UNDEFINED
    shown = f"negative ({rate:.3g})" if rate < 0 else "NaN" if math.isnan(rate) else "infinite"
    return RateError(
        f"{scenario.source}: the rate of {what} turned {shown} for {who} at t = {time:.5g}, with "
        f"{', '.join(f'{state} = {count:.0f}' for state, count in present)} present"
        f"{drawn} (seed {seed}, replicate {replicate}). {fix}"
    )


_UNDEFINED = "Look for a division by zero, an overflow, or the log or root of a negative number."
