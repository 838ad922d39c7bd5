"""Whether a scenario's travel can be averaged, and whether that would save much."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np

from abm.channels.table import Channels
from abm.engine import arithmetic, periods
from abm.engine.averaged.pools import Pools, find_pools
from abm.methods import AveragingWarning
from abm.scenario.scenario import Scenario

# The longest stay, times the pace of the infection, at which `fadeout bench averaged-error`
# finds every error under 1%.
SLOWEST = 0.25
_MOST_PERIODS, _MOST_VALUES = 1000, 8  # that are looked at


class Slowness(NamedTuple):
    """The longest mean stay of the pooled, its stratum, and the `pace` of the infection."""

    stay: float
    stratum: int
    pace: float

    @property
    def ratio(self) -> float:
        """How many times a case recovers or infects in the course of one stay."""
        return self.stay * self.pace


def _flows(channels: Channels, counts: np.ndarray, time: float) -> np.ndarray:
    terms, table = channels.terms, channels.table
    values = terms.values.copy()
    values[: terms.slots] = np.resize(counts, terms.slots)
    arithmetic.evaluate(terms.table, values, terms.addends, terms.series, float(time))
    with np.errstate(all="ignore"):
        flows = table["weight"] * values[table["slot"]] * values[table["factor"]]
    return np.nan_to_num(flows, posinf=0.0, neginf=0.0)


def slowness(scenario: Scenario, channels: Channels, pools: Pools, time: float = 0.0) -> Slowness:
    """Compare the longest trips with the rate at which a case ends or infects someone pooled.

    That rate is taken with one case in each city, spread over the infected strata at home.
    """
    strata, table = scenario.strata, channels.table
    away = (pools.slot != np.arange(strata.size)) & (pools.share > 0)
    stays = np.divide(1, pools.returning, out=np.zeros(strata.size), where=away)
    healthy = pools.spread(scenario.initial * ~strata.infected)
    cases = 1.0 * (strata.infected & (strata.residence == strata.location))
    cases *= len(scenario.cities) / max(cases.sum(), 1)
    gained = _flows(channels, healthy + cases, time) - _flows(channels, healthy, time)
    pooled = np.append(np.isin(pools.slot, pools.slot[away]), False)
    counted = (table["cases"] < 0) | (table["infection"] & pooled[table["source"]])
    pace = gained[counted].sum() / len(scenario.cities)
    return Slowness(float(stays.max()), int(stays.argmax()), float(pace))


def method_notes(
    scenario: Scenario, method: str, until: float, stacklevel: int = 3
) -> tuple[str, ...]:
    """Return what to beware of in runs up to `until`, and warn if travel is too slow to average."""
    if method != "averaged":
        return ()
    strata, kernels, notes = scenario.strata, periods.kernels_for(scenario, method), []
    met = itertools.takewhile(lambda period: period.start <= until, scenario.periods())
    firsts = {period.active: period for period in [*itertools.islice(met, _MOST_PERIODS)][::-1]}
    chosen = sorted(firsts.values(), key=lambda period: period.start)[:_MOST_VALUES]
    used = {period.start: kernels.during(period) for period in chosen}
    found = (slowness(scenario, kernel.channels, kernel.pools, at) for at, kernel in used.items())
    worst = max(found, key=lambda slow: slow.ratio)
    if worst.ratio > SLOWEST:
        home, place = strata.residence[worst.stratum], strata.location[worst.stratum]
        notes.append(
            f"Travel is too slow to average: a stay in {scenario.cities[place]} from "
            f"{scenario.cities[home]} lasts {worst.stay:.3g}, and at this infection's pace errors "
            f"pass 1% once stays are over {SLOWEST / worst.pace:.3g}. Check with the exact method."
        )
        warnings.warn(f"{scenario.source}: {notes[0]}", AveragingWarning, stacklevel=stacklevel)
    if any(kernel.pools.varying.any() for kernel in used.values()):
        notes.append(
            "Trips whose rates change with time or with counts have no settled shares, so they "
            "were simulated one by one, which is slower. Interventions may change constant rates."
        )
    return tuple(notes)


def worth_averaging(scenario: Scenario) -> bool:
    """Say whether most events at the start are trips that could be averaged, and accurately."""
    if scenario.traits or not scenario.routes.round_trip.any():
        return False
    channels = periods.kernels_for(scenario).during(next(scenario.periods())).channels
    pools = find_pools(scenario, channels)
    flows = _flows(channels, pools.spread(scenario.initial), 0.0)
    most = flows[pools.averaged].sum() > flows.sum() / 2
    return bool(most and slowness(scenario, channels, pools).ratio <= SLOWEST)
