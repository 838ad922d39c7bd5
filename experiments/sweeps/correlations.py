"""Partial rank correlations between what a sweep varied and what came of it."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
import pandas as pd

from abm.errors import ScenarioError, unknown
from abm.estimates import Estimate

OUTCOMES = ("r0", "ode_final_size", "extinct_share", "extinction_time", "final_size", "peak")


def _partial(ranks: np.ndarray, column: int) -> Estimate:
    """Correlate a column with the last, after regressing both on the rest.

    The interval is Fisher's, with Bonett and Wright's variance for ranks, less a degree of
    freedom for each input that is held fixed.
    """
    size, others = len(ranks), ranks.shape[1] - 2
    undefined = Estimate(math.nan, math.nan, math.nan)
    if size - others <= 3:
        return undefined
    centred = ranks - ranks.mean(axis=0)
    pair, rest = centred[:, [column, -1]], np.delete(centred, [column, -1], axis=1)
    left = pair - rest @ np.linalg.lstsq(rest, pair)[0] if others else pair
    lengths = np.linalg.norm(left, axis=0)
    if lengths.min() < 1e-6:  # ranks that differ at all differ by far more than this
        return undefined
    value = float(np.clip(left[:, 0] @ left[:, 1] / lengths.prod(), -1, 1))
    if abs(value) > 1 - 1e-12:
        return Estimate(*[math.copysign(1, value)] * 3)
    half = NormalDist().inv_cdf(0.975) * math.sqrt((1 + value**2 / 2) / (size - others - 3))
    return Estimate(value, math.tanh(math.atanh(value) - half), math.tanh(math.atanh(value) + half))


def rank_correlations(
    summary: pd.DataFrame,
    inputs: Sequence[str] | None = None,
    outcomes: Sequence[str] = OUTCOMES,
) -> pd.DataFrame:
    """Return each input's partial rank correlation with each outcome, with a 95% interval.

    It measures monotonic effects only.

    Args:
        summary: A sweep's summary, or any table with a row a point.
        inputs: The columns that were varied; by default those that the sweep records.
        outcomes: The columns to explain.

    Returns:
        A row for each `outcome` and `input`, with `correlation`, `low`, `high` and the number of
        `points` that have a value for that outcome. The correlation is NaN where the outcome is
        constant or the other inputs fix its order.

    Examples:
        >>> summary = experiments.sweep("sir", {"gamma": "0.1:0.5:5"}, 1, seed=1, until=1)
        >>> experiments.rank_correlations(summary, outcomes=["r0"])["correlation"].tolist()
        [-1.0]
    """
    names = list(summary.attrs.get("vary", ()) if inputs is None else inputs)
    if not names:
        raise ScenarioError("this table does not say what was varied. Name its columns as inputs.")
    for name in (*names, *outcomes):
        if name not in summary:
            raise unknown("column", name, map(str, summary.columns))
    rows = []
    for outcome in outcomes:
        ranks = summary[[*names, outcome]].dropna().rank().to_numpy(dtype=float)
        for column, name in enumerate(names):
            found = _partial(ranks, column)
            rows.append((outcome, name, found.value, found.low, found.high, len(ranks)))
    return pd.DataFrame(rows, columns=["outcome", "input", "correlation", "low", "high", "points"])
