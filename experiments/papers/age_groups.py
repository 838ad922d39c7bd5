"""The age-structured measles model in groups of any width, against its continuous form."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import abm
import odecheck
from odecheck.closed_forms import AgeStructured

CONTINUOUS = AgeStructured(
    starts=(0, 5, 20),
    c=(400, 1200, 600),
    w=(0, 0.04, 0),
    lambda_=0.5,
    gamma=365 / 9,
    alpha=0.05,
    mu=1 / 70,
    p=0.9,
)


def edges(width: float) -> np.ndarray:
    """Return the age at which each group starts. No rate changes after 20, so that is the last."""
    return np.linspace(0, 20, round(20 / width) + 1)


def grouped(width: float) -> abm.Scenario:
    """Return measles-ages with groups `width` years wide; it should divide 5."""
    data, starts = abm.load("measles-ages").to_dict(), edges(width)
    data["ages"] = {
        "groups": [f"{age:g}" for age in starts],
        "widths": np.diff(starts),
        "shares": CONTINUOUS.profile(starts.tolist()).sum(axis=1),
    }
    stretch = np.searchsorted(CONTINUOUS.starts, starts, "right") - 1
    data["parameters"]["c"]["values"] = np.take(CONTINUOUS.c, stretch)
    data["parameters"]["w"]["values"] = np.take(CONTINUOUS.w, stretch)
    return abm.Scenario.from_dict(data)


def convergence(widths: Sequence[float] = (5, 2.5, 1, 0.5)) -> pd.DataFrame:
    """Return the errors of R0 and of the steady age profiles, for each width of group."""
    rows = []
    for width in widths:
        scenario = grouped(width)
        r0 = odecheck.r0(scenario)
        row = {"width": width, "groups": len(scenario.ages), "R0": r0}
        row["R0 error"] = abs(r0 / CONTINUOUS.reproduction() - 1)
        for state in odecheck.equilibria(scenario):
            force = CONTINUOUS.endemic_force() if state.cases else 0.0
            exact = CONTINUOUS.profile(edges(width).tolist(), force)
            shares = state.by_stratum.reshape(exact.shape) / state.by_stratum.sum()
            row[f"{state.kind} profile"] = abs(shares - exact).sum() / 2
        rows.append(row)
    return pd.DataFrame(rows)
