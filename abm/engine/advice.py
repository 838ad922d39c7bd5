"""Whether a scenario's travel can be averaged, and whether that would save much."""

import itertools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from abm.channels.table import Channels
from abm.engine import arithmetic, periods
from abm.engine.pools import Pools, constant_rates, find_pools
from abm.errors import AveragingWarning
from abm.scenario.scenario import Scenario

# Where `fadeout bench averaged-error` finds errors of about 1% in the worst of its towns: the stay
# times the pace of the infection, and the people in a place.
SLOWEST, FEWEST = 0.5, 20
_CHECK = "Check with the exact method."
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
    cases = strata.infected * strata.share
    cases *= len(scenario.cities) / max(cases.sum(), 1)
    gained = _flows(channels, healthy + cases, time) - _flows(channels, healthy, time)
    pooled = np.append(np.isin(pools.slot, pools.slot[away]), False)
    counted = (table["cases"] < 0) | (table["infection"] & pooled[table["source"]])
    pace = gained[counted].sum() / len(scenario.cities)
    return Slowness(float(stays.max()), int(stays.argmax()), float(pace))


def _too_slow(scenario: Scenario, found: Slowness) -> str:
    strata, cities = scenario.strata, scenario.cities
    home, place = cities[strata.residence[found.stratum]], cities[strata.location[found.stratum]]
    return (
        f"Travel is too slow to average: a stay in {place} from {home} lasts {found.stay:.3g}. At "
        f"this infection's pace, errors can pass 1% once stays are over {SLOWEST / found.pace:.3g}."
    )


def _sparse(scenario: Scenario, pools: Pools) -> bool:
    """Say whether many are in places so small that it matters just who is present."""
    strata = scenario.strata
    people = pools.spread(scenario.initial * strata.living)
    present = np.bincount(strata.location, people)
    passing = np.bincount(strata.location, people * (1 - pools.share)) > 0
    return bool(present[passing & (present < FEWEST)].sum() > 0.01 * present.sum())


def method_notes(scenario: Scenario, method: str, until: float) -> tuple[str, ...]:
    """Return what to beware of in runs up to `until` by a method."""
    if method != "averaged":
        return ()
    kernels, notes = periods.kernels_for(scenario, method), []
    met = itertools.takewhile(lambda period: period.start <= until, scenario.periods())
    firsts = {period.active: period for period in [*itertools.islice(met, _MOST_PERIODS)][::-1]}
    chosen = sorted(firsts.values(), key=lambda period: period.start)[:_MOST_VALUES]
    used = [(period.start, kernels.during(period)) for period in chosen]
    for number in itertools.islice(scenario.switches.triggers, _MOST_VALUES):
        if (item := scenario.interventions[number]).overrides and item.at <= until:
            used.append((item.at, kernels.under((number,))))
    found = (slowness(scenario, kernel.channels, kernel.pools, at) for at, kernel in used)
    if (worst := max(found, key=lambda slow: slow.ratio)).ratio > SLOWEST:
        notes.append(f"{_too_slow(scenario, worst)} {_CHECK}")
    if _sparse(scenario, used[0][1].pools):
        notes.append(
            f"Places are too small to average: with under {FEWEST} people present, errors can "
            f"pass 1%. {_CHECK}"
        )
    if any(kernel.pools.varying.any() for _, kernel in used):
        notes.append(
            "Trips whose rates change with time, counts or noise have no settled shares, so they "
            "were simulated one by one, which is slower. Interventions may change constant rates."
        )
    return tuple(notes)


def warn_of(scenario: Scenario, notes: Sequence[str], stacklevel: int = 3) -> None:
    """Warn of the notes that doubt the averaging, at the line that called the caller."""
    for note in notes:
        if note.endswith(_CHECK):
            warnings.warn(f"{scenario.source}: {note}", AveragingWarning, stacklevel=stacklevel)


def worth_averaging(scenario: Scenario) -> bool:
    """Say whether trips that can be averaged well are most events, even if all are infected."""
    if scenario.traits or not scenario.routes.round_trip.any():
        return False
    channels = periods.kernels_for(scenario).during(next(scenario.periods())).channels
    pools, table = find_pools(scenario, channels), channels.table
    people = np.append(pools.spread(scenario.initial), 1.0)  # the last is the slot of births
    events = np.nan_to_num(constant_rates(channels)) * people[table["slot"]] * scenario.duration
    steps = 1 + sum(scenario.disease.stages[state] for state in scenario.infected)
    epidemic = steps * people[np.unique(table["slot"][table["infection"]])].sum()
    if events[pools.averaged].sum() <= events[~pools.averaged].sum() + epidemic:
        return False
    return slowness(scenario, channels, pools).ratio <= SLOWEST and not _sparse(scenario, pools)
