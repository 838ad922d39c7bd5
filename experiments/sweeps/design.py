"""The points of a sweep: a grid, a Latin hypercube or a Sobol sequence."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from abm import limits
from abm.errors import ScenarioError, at, quoted, unknown

KINDS = ("grid", "lhs", "sobol")
MOST_POINTS = 10_000_000
FORMS = "LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or a list such as 0,0.01,0.1"

Values: TypeAlias = str | float | Iterable[float]


@dataclass(frozen=True)
class Axis:
    """What is varied, and its values. A sampled axis also keeps the `bounds` they came from."""

    name: str
    values: tuple[float, ...]
    log: bool = False
    bounds: tuple[float, float] | None = None


@dataclass(frozen=True)
class Design:
    """Every combination of a grid's values, the last axis fastest; or a sample's rows."""

    kind: str
    axes: tuple[Axis, ...]

    @property
    def names(self) -> list[str]:
        """What is varied."""
        return [axis.name for axis in self.axes]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values along each axis of a grid, or of rows in a sample."""
        lengths = tuple(len(axis.values) for axis in self.axes)
        return lengths if self.kind == "grid" else lengths[:1]

    def __len__(self) -> int:
        return math.prod(self.shape)

    def values(self, point: int) -> dict[str, float]:
        """Return the values at one point."""
        positions = np.broadcast_to(np.unravel_index(point, self.shape), len(self.axes))
        return {axis.name: axis.values[k] for axis, k in zip(self.axes, positions, strict=True)}

    def request(self) -> tuple[Any, ...]:
        """Return what was asked for, without the draws, which a new SciPy may change."""
        axes = (
            (axis.name, (axis.bounds, axis.log) if axis.bounds else axis.values)
            for axis in self.axes
        )
        return self.kind, len(self), *axes

    def __str__(self) -> str:
        spans = (
            "{} from {:g} to {:g}".format(
                axis.name, *(axis.bounds or (axis.values[0], axis.values[-1]))
            )
            for axis in self.axes
        )
        return f"{len(self):,} points ({self.kind}) of {' and '.join(spans)}"


def make_design(vary: Mapping[str, Values], kind: str, samples: int | None, seed: int) -> Design:
    """Build the design for `vary`, which maps each name to a range as text, or to numbers."""
    if kind not in KINDS:
        raise unknown("design", str(kind), KINDS)
    if not isinstance(vary, Mapping) or not vary:
        raise ScenarioError("there is nothing to vary. Give a name and values, as g=0:0.1:12.")
    if kind != "grid":
        return Design(kind, _sampled_axes(vary, kind, samples, seed))
    if samples is not None:
        raise ScenarioError("a grid takes no samples. Choose the design lhs or sobol.")
    axes = []
    for name, values in vary.items():
        with at(f"vary {name}"):
            axes.append(_grid_axis(name, values))
    _require_points(math.prod(len(axis.values) for axis in axes))
    return Design(kind, tuple(axes))


def counts_people(name: str) -> bool:
    """Whether `name` is a population or an initial count, which must be whole."""
    parts = name.split(".")
    return parts[-1] == "population" or "initial" in parts[:-1]


def _require_points(count: float) -> None:
    limits.require(count, MOST_POINTS, "points", "Use fewer values, or a sampled design.")


def _number(value: Any) -> float:
    try:
        if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
            raise ValueError
        if math.isfinite(number := float(value)):
            return number + 0.0
    except (ValueError, OverflowError):
        pass
    raise ScenarioError(
        f"{quoted(value)} is not a finite number. Write {FORMS}, with a point for decimals."
    )


def _split(values: Values) -> tuple[list[float], bool, bool]:
    """Return the numbers given, whether they make a range, and whether it is logarithmic."""
    if not isinstance(values, str):
        items = values if isinstance(values, Iterable) else [values]
        return [_number(item) for item in items], False, False
    if ":" not in values:
        return [_number(item) for item in values.split(",")], False, False
    parts = values.split(":")
    log = parts[-1].strip().lower() == "log"
    return [_number(part) for part in parts[: len(parts) - log]], True, log


def _spread(name: str, shares: np.ndarray, low: float, high: float, log: bool) -> tuple[float, ...]:
    """Place `shares` of the way from `low` to `high`, as numbers that are short to write."""
    if log and min(low, high) <= 0:
        raise ScenarioError("a log range cannot reach 0. Make both of its ends more than 0.")
    values = low * (high / low) ** shares if log else low * (1 - shares) + high * shares
    if counts_people(name):
        return tuple(np.floor(values + 0.5).tolist())
    noise = 0 if log else 1e-14 * max(abs(low), abs(high))
    return tuple(float(f"{value:.14g}") if abs(value) > noise else 0.0 for value in values)


def _grid_axis(name: str, given: Values) -> Axis:
    parts, is_range, log = _split(given)
    values = tuple(parts)
    if is_range:
        if len(parts) != 3:
            raise ScenarioError(
                f"{quoted(given)} is not a range for a grid. Write {FORMS}; "
                "LOW:HIGH alone is for the designs lhs and sobol."
            )
        low, high, count = parts
        if count < 2 or count % 1:
            raise ScenarioError(
                f"the last number of {quoted(given)} is how many values to take, not a step. "
                "Make it a whole number, 2 or more."
            )
        _require_points(count)
        values = _spread(name, np.linspace(0, 1, int(count)), low, high, log)
    if not values:
        raise ScenarioError(f"there are no values. Write {FORMS}.")
    if len(set(values)) < len(values):
        whole = ", in whole people" if is_range and counts_people(name) else ""
        raise ScenarioError(f"a value comes twice{whole}. Take fewer values, each once.")
    return Axis(name, values, log)


def _sampled_axes(
    vary: Mapping[str, Values], kind: str, samples: int | None, seed: int
) -> tuple[Axis, ...]:
    from scipy.stats import qmc

    if not isinstance(samples, numbers.Integral) or samples < 2:
        raise ScenarioError(f"the design {kind} needs a number of samples. Give 2 or more.")
    _require_points(samples)
    samples = int(samples)
    if kind == "sobol" and samples.bit_count() != 1:
        above = 1 << samples.bit_length()
        raise ScenarioError(
            f"a Sobol design is balanced only at a power of 2. Take {above // 2} or {above}."
        )
    sampler = qmc.Sobol if kind == "sobol" else qmc.LatinHypercube
    shares = sampler(len(vary), rng=np.random.default_rng(seed)).random(samples)
    axes = []
    for column, (name, given) in enumerate(vary.items()):
        with at(f"vary {name}"):
            ends, is_range, log = _split(given)
            if len(ends) != 2 or ends[0] >= ends[1] or (isinstance(given, str) and not is_range):
                raise ScenarioError(
                    f"the design {kind} draws from a range, and {quoted(given)} is not one. "
                    "Write LOW:HIGH or LOW:HIGH:log, with LOW the smaller."
                )
            low, high = ends
            axes.append(
                Axis(name, _spread(name, shares[:, column], low, high, log), log, (low, high))
            )
    return tuple(axes)
