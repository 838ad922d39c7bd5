"""An SIR outbreak with one response, as a scenario and worked out exactly from its jump chain."""

import functools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import stats

from tests.builders import build, town


class Town(NamedTuple):
    """At `when` infections, `cut` multiplies transmission or a share `coverage` is immunised."""

    r0: float
    people: int = 100
    cases: int = 1
    when: int = 0
    cut: float = 1.0
    coverage: float = 0.0

    @property
    def scenario(self):
        action = {"multiply": {"beta": self.cut}}
        action = {"move": "S -> R", "fraction": self.coverage} if self.coverage else action
        return build(
            "SIR",
            "I",
            ["S -> I : beta * I / N", "I -> R : 1"],
            town(self.people, I=self.cases),
            duration=200,
            parameters={"beta": self.r0},
            interventions=[{"when": f"infections >= {self.when}", **action}] * (self.when > 0),
        )


class Exact(NamedTuple):
    sizes: np.ndarray  # the chance of each number of new infections
    peak: float
    time: float
    doses: float

    def mean(self, outcome, major):
        return {
            "infections": self.sizes @ np.arange(len(self.sizes)),
            "major_outbreak": self.sizes[int(major) :].sum(),
            "peak": self.peak,
            "elimination_time": self.time,
            "moved": self.doses,
        }[outcome]


@functools.cache
def exact(model):
    """Follow (susceptible, infectious, infections) event by event, with the chance of each peak."""
    levels = np.arange(model.people + 1)
    sizes, peak, time, doses = np.zeros(len(levels)), 0.0, 0.0, 0.0
    layer = {(model.people - model.cases, model.cases, 0): 1.0 * (levels == model.cases)}
    while layer:
        following = defaultdict(float)
        for (s, i, z), peaks in layer.items():
            if not i:
                sizes[z] += peaks.sum()
                peak += peaks @ levels
                continue
            force = model.r0 * s / model.people * (model.cut if 0 < model.when <= z else 1)
            time += peaks.sum() / (i * (force + 1))
            following[s, i - 1, z] += peaks / (force + 1)
            if not force:
                continue
            raised = peaks * force / (force + 1)
            raised[i + 1] += raised[i]
            raised[i] = 0
            if z + 1 == model.when and model.coverage:
                doses += raised.sum() * (s - 1) * model.coverage
                for left, chance in enumerate(stats.binom.pmf(range(s), s - 1, 1 - model.coverage)):
                    following[left, i + 1, z + 1] += raised * chance
            else:
                following[s - 1, i + 1, z + 1] += raised
        layer = following
    return Exact(sizes, peak, time, doses)
