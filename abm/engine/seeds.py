"""Seeds, and the independent random streams of each replicate."""

import hashlib
import numbers
import secrets

import numpy as np

from abm.errors import ScenarioError, quoted

STREAM = np.dtype([("word0", "u8"), ("word1", "u8"), ("word2", "u8"), ("word3", "u8")], align=True)


def whole_number(value: object, name: str, least: int = 0) -> int:
    """Return an argument as an integer, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ScenarioError(f"{name} is {quoted(value)}. Use a whole number of {least} or more.")
    return int(value)


def choose_seed(seed: int | None) -> int:
    """Return the seed, or draw one small enough for a spreadsheet to keep."""
    return secrets.randbelow(10**12) if seed is None else whole_number(seed, "the seed")


def _digest(seed: int, labels: tuple[object, ...]) -> bytes:
    return hashlib.sha256("\0".join(map(str, (seed, *labels))).encode()).digest()


def derive(seed: int, *labels: object) -> int:
    """Return a seed that is independent of `seed` and of those with other labels."""
    return int.from_bytes(_digest(seed, labels)[:8], "little") >> 11


def streams(seed: int, replicates: np.ndarray, *purpose: object) -> np.ndarray:
    """Return a generator's state for each replicate, which depends on no other replicate.

    Each word is an output of SplitMix64 at the replicate's position, under its own key.
    """
    key = np.frombuffer(_digest(seed, ("stream", *purpose)), dtype="<u8")
    words = key + replicates.astype(np.uint64)[:, None] * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(multiplier)
    return (words ^ (words >> np.uint64(31))).view(STREAM).ravel()
