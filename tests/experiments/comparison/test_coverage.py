"""How often the paired intervals hold the exact difference."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import experiments
from abm import estimates
from abm.results.runs import BY_REPLICATE
from experiments.comparison.arm import Arm
from tests.small_town import Town, exact

OUTCOMES = ("infections", "major_outbreak", "peak", "elimination_time", "moved")
PAIRS = {
    "lockdown": (Town(2), Town(2, when=10, cut=0.5)),
    "campaign": (Town(3, 60), Town(3, 60, when=5, coverage=0.5)),
    "rarely acts": (Town(1.1), Town(1.1, when=55, coverage=0.9)),
    "tiny effect": (Town(3), Town(2.95)),
    "subcritical": (Town(0.8), Town(0.6)),
    "far below 1": (Town(0.4), Town(0.2)),
    "rarely minor": (Town(3, cases=3), Town(3, cases=3, when=20, cut=0.2)),
    "many cases": (Town(2, cases=15), Town(2, cases=15, when=10, cut=0.7)),
}


def parts(whole, size):
    """Cut a comparison into independent ones of `size` replicates."""
    for first in range(0, whole.provenance["replicates"], size):
        arms = {}
        for name, arm in whole._arms.items():
            own = {key: getattr(arm.runs, key)[first : first + size] for key in BY_REPLICATE}
            arms[name] = Arm(replace(arm.runs, **own), arm.size)
            vars(arms[name])["ode"] = arm.ode
        yield replace(whole, _arms=arms)


def coverage(pair, size, trials, outcomes=OUTCOMES):
    """Return, for each outcome, the share of our intervals that cover, and of Student's."""
    arms = {"a": pair[0].scenario, "b": pair[1].scenario}
    whole = experiments.compare(arms, size * trials, 1, [200], 1, trajectories=False)
    first, second = map(exact, pair)
    true = {k: second.mean(k, whole.major_size) - first.mean(k, whole.major_size) for k in outcomes}
    hits = [
        [
            (
                true[key] in part.change("b", key),
                true[key] in estimates.mean(part.values("b", key) - 1.0 * part.values("a", key)),
            )
            for key in outcomes
        ]
        for part in parts(whole, size)
    ]
    return dict(zip(outcomes, np.mean(hits, axis=0), strict=True))


def covers(share, trials, least=0.95):
    return stats.binom.cdf(round(share * trials), trials, least) > 1e-4


def test_a_rare_difference_is_covered_where_students_interval_fails():
    ours, students = coverage(PAIRS["tiny effect"], 30, 150, ["infections"])["infections"]
    assert covers(ours, 150) and not covers(students, 150)


@pytest.mark.slow
@pytest.mark.parametrize("size", [5, 20, 100, 1000])
@pytest.mark.parametrize("name", PAIRS)
def test_coverage(name, size):
    found = coverage(PAIRS[name], size, 1000)
    print(name, size, {key: shares.tolist() for key, shares in found.items()})
    assert all(covers(ours, 1000) for ours, _ in found.values())
