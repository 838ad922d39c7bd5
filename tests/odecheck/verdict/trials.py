"""What the tests of the verdict share."""

import abm
from odecheck.verdict.trial import Trial

QUICK = 2e7


def trial(theory, agents=None, budget=QUICK):
    return Trial(theory, agents or theory, 1, budget, None, lambda events: None)


def failures(part):
    frames = [comparison.to_frame().query("verdict == 'fail'") for comparison in part.comparisons]
    return {row for frame in frames for row in zip(frame.comparison, frame.quantity, strict=True)}


def misreading(scenario, right, wrong):
    data = scenario.to_dict()
    lines = data["disease"]["transitions"]
    lines[:] = [line.replace(right, wrong) for line in lines]
    return abm.Scenario.from_dict(data)
