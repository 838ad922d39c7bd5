"""What the engine's channels say of the disease-free state, with no help from the theory."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from abm import Scenario
from abm.channels.table import NOBODY, build_channels
from odecheck.algebra.graphs import links, reachable


class HealthyStart(NamedTuple):
    """The start with no cases. `doubtful` cases had no single origin, and `orphans` none at all."""

    counts: np.ndarray
    doubtful: float
    orphans: float


class Conservation:
    """Who can become what, read from a scenario's channels.

    `buried` masks the strata of the uninfected dead from which no channel leads back, and `hosts`
    the rest but for shed pathogen. Each mask may be indexed by `NOBODY`, who is in none.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, strata = scenario, scenario.strata
        self.table = table = build_channels(scenario, scenario.values).table
        self._source, self._target = table["source"], table["target"]
        self._infected = np.append(strata.infected, False)
        moves = (self._source != NOBODY) & (self._target != NOBODY)
        counted = strata.infected | ~strata.within(scenario.disease.dead)
        counted = reachable(self._target[moves], self._source[moves], counted)
        shed = strata.infected & strata.within(scenario.disease.reservoirs)
        self.buried, self.hosts = np.append(~counted, False), np.append(counted & ~shed, False)
        self._joining = self.hosts[self._source] & self.hosts[self._target]

    def groups(self) -> np.ndarray:
        """Number the groups of strata whose total only the disease can change; -1 for the rest."""
        source, target, size = self._source, self._target, self._scenario.strata.size
        of_disease = self._infected[source] | self._infected[target]
        opened = self.table["weight"] > 0
        joining = self._joining & (opened | of_disease)
        count, label = connected_components(links(source[joining], target[joining], size), False)
        leaking = ~self._joining & opened & ~of_disease
        ends = np.append(source[leaking], target[leaking])
        kept = np.bincount(label, self.hosts[:-1] & ~self._infected[:-1], count) > 0
        kept[label[ends[self.hosts[ends]]]] = False
        return np.where(kept[label], label, -1)

    def healthy_start(self) -> HealthyStart:
        """Return the start [stratum] with each case where the channels can have brought it from.

        Cases with several such origins are shared by size. Those with none join the uninfected of
        their species, or are lost if it has none.
        """
        strata, start = self._scenario.strata, self._scenario.initial
        width = strata.shape[2]
        grid = start.reshape(-1, width).astype(float)
        infected, hosts = self._infected[:width], self.hosts[:width]
        into_case = self._joining & self._infected[self._target] & ~self.table["newborn"]
        steps = np.unique(
            [self._source[into_case] % width, self._target[into_case] % width], axis=1
        )
        healthy, doubtful, orphans = grid * ~infected, 0.0, 0.0
        for case in np.flatnonzero(infected & hosts & grid.any(axis=0)):
            origins = reachable(steps[1], steps[0], np.arange(width) == case) & ~infected
            doubtful += grid[:, case].sum() * (origins.sum() != 1)
            if not origins.any():
                orphans += grid[:, case].sum()
                origins = hosts & ~infected & (strata.species[:width] == strata.species[case])
            shares = np.where((grid * origins).any(axis=1, keepdims=True), grid * origins, origins)
            healthy += grid[:, [case]] * shares / shares.sum(axis=1, keepdims=True).clip(1)
        return HealthyStart(healthy.ravel(), doubtful, orphans)
