"""Random numbers for compiled code. A `stream` is a record of dtype `seeds.STREAM`."""

import math
from typing import Any

import numpy as np
from numba import types

from abm.engine.jit import entry, inline, intrinsic, routine
from abm.engine.vectors import Vectors

FRACTION, COUNT, ARRIVAL = range(3)  # how a move is drawn


@intrinsic
def uniform(_: Any, stream: Any) -> Any:
    """Draw from (0, 1)."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = Vectors(builder, 1)
        first = builder.bitcast(arguments[0], vectors.word.as_pointer())
        words = [builder.gep(first, [vectors.constant(word)]) for word in range(4)]
        state = [builder.load(word) for word in words]
        drawn = vectors.uniform(state)
        for value, word in zip(state, words, strict=True):
            builder.store(value, word)
        return drawn

    return types.float64(stream), emit


@intrinsic
def minus_log(_: Any, value: Any) -> Any:
    """Return -log(value), the same on every machine."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return Vectors(builder, 1).minus_log(arguments[0])

    return types.float64(types.float64), emit


@inline
def mixed(bits: Any) -> Any:
    """Scramble a word, as SplitMix64 does."""
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


@inline
def below(stream: Any, limit: int) -> int:
    """Draw a whole number from 0 to `limit` - 1."""
    return int(uniform(stream) * limit)


@routine
def normal(stream: Any) -> float:
    """Draw a standard normal, by Marsaglia's polar method."""
    while True:
        x, y = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        radius = x * x + y * y
        if 0 < radius < 1:
            return x * math.sqrt(2 * minus_log(radius) / radius)


@routine
def gamma(stream: Any, shape: float) -> float:
    """Draw a gamma of scale 1, by Marsaglia and Tsang's method."""
    boost = uniform(stream) ** (1 / shape) if shape < 1 else 1.0
    mode = shape + (2 / 3 if shape < 1 else -1 / 3)
    spread = 1 / math.sqrt(9 * mode)
    while True:
        x = normal(stream)
        cube = (1 + spread * x) ** 3
        if cube > 0:
            u = uniform(stream)
            if u < 1 - 0.0331 * x**4 or -minus_log(u) < x * x / 2 + mode * (
                1 - cube - minus_log(cube)
            ):
                return boost * mode * cube


@routine
def binomial(stream: Any, trials: float, chance: float) -> float:
    """Draw a binomial: by inversion for a small mean, else by Hörmann's BTRS rejection."""
    if chance <= 0 or trials <= 0:
        return 0.0
    if chance >= 1:
        return trials
    rare = min(chance, 1 - chance)
    drawn = _invert(stream, trials, rare) if trials * rare < 10 else _reject(stream, trials, rare)
    return drawn if chance <= 0.5 else trials - drawn


@inline
def _invert(stream: Any, trials: float, chance: float) -> float:
    left = uniform(stream)
    if left < 1 - trials * chance:  # a lower bound on the chance of none
        return 0.0
    mass, odds, drawn = math.exp(trials * math.log1p(-chance)), chance / (1 - chance), 0.0
    while left > mass and mass > 1e-18 * drawn and drawn < trials:
        left -= mass
        mass *= odds * (trials - drawn) / (drawn + 1)
        drawn += 1
    return drawn


@inline
def _reject(stream: Any, trials: float, chance: float) -> float:
    deviation = math.sqrt(trials * chance * (1 - chance))
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * chance
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        drawn = np.floor((2 * a / edge + b) * u + trials * chance + 0.5)
        if not 0 <= drawn <= trials:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return drawn
        mode = np.floor((trials + 1) * chance)
        height = v * (2.83 + 5.1 / b) * deviation / (a / edge**2 + b)
        ratio = _log_factorial_ratio(mode, drawn)
        ratio += _log_factorial_ratio(trials - mode, trials - drawn)
        if -minus_log(height) <= ratio - (drawn - mode) * minus_log(chance / (1 - chance)):
            return drawn


@routine
def _log_factorial_ratio(above: float, under: float) -> float:
    """Return log(above! / under!), without the cancellation of two huge logarithms."""
    if min(above, under) < 30:
        return math.lgamma(above + 1) - math.lgamma(under + 1)
    series = (1 / above - 1 / under) / 12 - (1 / above**3 - 1 / under**3) / 360
    gap = above - under
    return (under + 0.5) * math.log1p(gap / under) - gap * (minus_log(above) + 1) + series


def conditional(shares: np.ndarray) -> np.ndarray:
    """Return the chance of each place, for someone who is in none of those before it."""
    return shares / np.maximum(shares[::-1].cumsum()[::-1], 1e-300)


@inline
def _sample(
    stream: Any, wanted: float, pool: np.ndarray, taken: np.ndarray, half: np.ndarray
) -> None:
    """Take people evenly from the groups of a pool, or all there are.

    Everyone tosses a coin. If heads are too many the search goes on among them, and otherwise
    they are all taken and it goes on among the rest.
    """
    left = 1.0
    while wanted > 0 and left > 0:
        heads = 0.0
        for group in range(len(pool)):
            half[group] = binomial(stream, pool[group], 0.5)
            heads += half[group]
        left = 0.0
        for group in range(len(pool)):
            if heads <= wanted:
                taken[group] += half[group]
            pool[group] = pool[group] - half[group] if heads <= wanted else half[group]
            left += pool[group]
        wanted -= heads if heads <= wanted else 0.0


@routine
def take(
    stream: Any, kind: int, amount: float, pool: np.ndarray, taken: np.ndarray, half: np.ndarray
) -> None:
    """Draw a move into `taken`, which is 0. It uses up the `pool`, and `half` as scratch.

    It takes a FRACTION or a COUNT of the people in the pool's groups. For an ARRIVAL, the pool is
    of `conditional` chances. A number that is not whole is rounded up or down at random.
    """
    if kind == FRACTION:
        for group in range(len(pool)):
            taken[group] = binomial(stream, pool[group], amount)
        return
    wanted = np.floor(amount) + (uniform(stream) < amount - np.floor(amount))
    if kind == ARRIVAL:
        for group in range(len(pool)):
            taken[group] = binomial(stream, wanted, pool[group])
            wanted -= taken[group]
        return
    occupied = last = 0
    for group in range(len(pool)):
        occupied, last = (occupied + 1, group) if pool[group] else (occupied, last)
    if occupied == 1:
        taken[last] = min(wanted, pool[last])
    else:
        _sample(stream, wanted, pool, taken, half)


@entry
def take_each(
    streams: np.ndarray,
    kind: int,
    amounts: np.ndarray,
    pools: np.ndarray,
    taken: np.ndarray,
    half: np.ndarray,
) -> None:
    """Do as `take` does, in each run."""
    for run in range(len(pools)):
        take(streams[run], kind, amounts[run], pools[run], taken[run], half)
