"""Turn a series' `lag` and spline into plain points, which is all that the rest has to know."""

import numpy as np

from abm.errors import ScenarioError
from abm.scenario import schema

PIECES = 16  # the straight lines that follow a spline from one point to the next


def reshape(
    section: schema.Series, times: list[float], values: list[float]
) -> tuple[list[float], list[float]]:
    """Return a curve's points once it is smoothed and delayed."""
    spline, period = section.interpolation == "spline" and len(times) > 1, section.period
    if not (spline or section.lag):
        return times, values
    x, y = np.array(times, dtype=float), np.array(values, dtype=float)
    if period and x[-1] - x[0] == period:
        if section.interpolation != "step" and y[0] != y[-1]:
            raise ScenarioError(
                f"its values at 0 and at {period:g} differ, and a spline or a `lag` joins the "
                "two. Make them equal, or remove one."
            )
        x, y = x[:-1], y[:-1]
    if spline:
        x, y = _spline(x, y, period)
    x = x + section.lag
    if period:
        x = x % period % period  # just under 0, the first remainder rounds to the period
    x, first = np.unique(x, return_index=True)
    if len(x) < len(y):
        raise ScenarioError("its times are too close to tell apart. Spread them, or shorten `lag`.")
    return x.tolist(), y[first].tolist()


def _spline(x: np.ndarray, y: np.ndarray, period: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return points along the natural or the periodic cubic spline."""
    from scipy.interpolate import CubicSpline

    if period:
        x, y = np.append(x, x[0] + period), np.append(y, y[0])
    fine = np.interp(np.arange((len(x) - 1) * PIECES + 1) / PIECES, np.arange(len(x)), x)
    try:
        with np.errstate(all="raise", under="ignore"):
            smooth = CubicSpline(x, y, bc_type="periodic" if period else "natural")(fine)
    except (FloatingPointError, ValueError):
        raise ScenarioError('its spline overflows. Use interpolation = "linear".') from None
    smooth[::PIECES] = y
    if smooth.min() < 0 <= y.min():
        raise ScenarioError(
            f"no value is negative, but the spline dips to {smooth.min():.3g} at "
            f't = {fine[smooth.argmin()]:.5g}. Use interpolation = "linear".'
        )
    return (fine[:-1], smooth[:-1]) if period else (fine, smooth)
