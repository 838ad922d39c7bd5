"""Which strata are pooled, and the share of its pool that each holds once travel has settled."""

from dataclasses import dataclass

import numpy as np

from abm.channels.table import Channels, causes
from abm.scenario.routes import Journey
from abm.scenario.scenario import Scenario


@dataclass(frozen=True)
class Pools:
    """Arrays by stratum. A stratum that is not pooled is its own slot, with a share of 1.

    Attributes:
        home: The stratum that its people return to, or itself.
        slot: The stratum that holds its people: `home`, if it is pooled.
        share: Its part of the people in that slot.
        returning: The constant rate at which its people return.
        varying: Whether it is left out only because its travel changes with time or counts.
        averaged: By channel, whether it is a trip within a pool.
    """

    home: np.ndarray
    slot: np.ndarray
    share: np.ndarray
    returning: np.ndarray
    varying: np.ndarray
    averaged: np.ndarray

    def gather(self, counts: np.ndarray) -> np.ndarray:
        """Return counts by stratum with each pool's people in its slot."""
        return np.bincount(self.slot, counts, len(counts))

    def spread(self, counts: np.ndarray) -> np.ndarray:
        """Return the mean counts by stratum, once these people have settled."""
        return self.gather(counts)[self.slot] * self.share


def constant_rates(channels: Channels) -> np.ndarray:
    """Return each channel's rate for one person; NaN if that changes, or is a fault."""
    table, terms = channels.table, channels.terms
    with np.errstate(all="ignore"):
        rate = table["weight"] * terms.values[table["factor"]]
    usable = (terms.table["depends"][table["factor"]] == 0) & (rate >= 0) & (rate < np.inf)
    return np.where(table["weight"] == 0, 0.0, np.where(usable, rate, np.nan))


def find_pools(scenario: Scenario, channels: Channels) -> Pools:
    """Pool the uninfected who set out and return at constant rates.

    Those who cannot return have no settled share: they stay where they are, in their own strata.
    """
    strata, table, rate = scenario.strata, channels.table, constant_rates(channels)
    source, target, own = table["source"], table["target"], np.arange(strata.size)
    names = [cause.name if isinstance(cause, Journey) else "" for cause in causes(scenario)]
    kind = np.array(names, dtype=str)[table["cause"]]
    back = kind == "return"
    home = own.copy()
    home[source[back]] = target[back]
    out = (kind == "travel") & (home[target] == source)
    leaving = np.bincount(target[out], rate[out], strata.size)
    returning = np.bincount(source[back], rate[back], strata.size)
    varying = np.isnan(leaving + returning) & ~strata.infected
    pooled = (returning > 0) & ~varying & ~strata.infected
    slot = np.where(pooled, home, own)
    odds = np.divide(leaving, returning, out=np.ones(strata.size), where=pooled)
    averaged = (out & pooled[target]) | (back & pooled[source])
    return Pools(home, slot, odds / np.bincount(slot, odds)[slot], returning, varying, averaged)
