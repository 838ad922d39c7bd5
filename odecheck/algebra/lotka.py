"""The growth rate as the root of the Euler-Lotka equation."""

import math
from collections.abc import Callable

_TOLERANCE = 1e-9


def root(discounted: Callable[[float], float], r0: float, duration: float) -> float:
    """Return the least rate at which the `discounted` reproduction number is at most 1.

    That number is infinite at rates below the decay of the longest cases. Its inverse is nearly
    straight, so the secant method is quick; a step that leaves the bracket is a bisection.
    `duration` is about how long a case lasts.
    """
    low, high = (0.0, math.inf) if r0 > 1 else (-math.inf, 0.0)
    last, miss, rate = 0.0, 1 / r0 - 1, (r0 - 1) / duration
    while abs(rate - last) * duration > _TOLERANCE and (high - low) * duration > _TOLERANCE:
        number = discounted(rate)
        low, high = (rate, high) if number > 1 else (low, rate)
        step = math.nan
        if number < math.inf and 1 / number - 1 != miss:
            step = (1 / number - 1) * (last - rate) / (1 / number - 1 - miss)
            last, miss = rate, 1 / number - 1
        if low <= rate + step <= high:
            rate += step
        else:
            rate = (low + high) / 2 if high - low < math.inf else 2 * rate
    return rate
