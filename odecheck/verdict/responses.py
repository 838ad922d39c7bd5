"""Where triggers keep the runs' mean from the ODE, however right both are."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from abm.results.runs import Runs
from odecheck.ode.trajectory import Solution


def in_step_until(ode: Solution) -> float:
    """Return a time between the second and third turns of the first trigger to have a third.

    Each turn adds its own error of timing. Once those add up to a cycle, the runs' distance from
    the ODE is the cycle's height, at any size.
    """
    starts: dict[tuple[int, int], list[float]] = defaultdict(list)
    for turn in ode._turns:
        own = starts[turn["intervention"], turn["city"]]
        own.append(turn["start"])
        if len(own) == 3 and not ode.scenario.interventions[turn["intervention"]].every:
            return float(f"{(own[1] + own[2]) / 2:.4g}")
    return math.inf


def straddled(ode: Solution, runs: Runs, times: np.ndarray) -> np.ndarray:
    """Mark the times at which some runs have made a triggered move and others have yet to.

    Their mean is then part of the way up the ODE's jump. That holds only if the ODE is among them.
    """
    found = np.zeros(len(times), dtype=bool)
    for number in ode.scenario.switches.triggers:
        if ode.scenario.interventions[number].moves:
            theirs, ours = (one._turns[one._turns["intervention"] == number] for one in (runs, ode))
            made = np.zeros((len(runs.replicates), len(times)))
            np.add.at(made, theirs["run"], theirs["start"][:, None] <= times)
            expected = (ours["start"][:, None] <= times).sum(axis=0)
            found |= (made == expected).any(axis=0) & (made != expected).any(axis=0)
    return found


def unchecked(ode: Solution) -> Iterator[str]:
    """Yield a sentence on each trigger that the comparison does not take across its level."""
    for number, trigger in ode.scenario.switches.triggers.items():
        if ode.acted[number] == math.inf:
            yield f"Intervention #{number + 1} does not act by then, so it is not checked."
        elif ode.acted[number] == trigger.delay:
            yield f"Intervention #{number + 1} is set off by the start, and not by a crossing."
