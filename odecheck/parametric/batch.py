"""R0 at many values of the parameters at once."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from abm import ScenarioError, limits
from abm.progress import Progress
from abm.results.result import labelled
from abm.scenario.arguments import ScenarioLike, as_scenario
from odecheck.parametric.variation import Changes, Variation
from odecheck.reproduction.premises import jumps, unlisted
from odecheck.reproduction.stacked import linear_limits, linearise_batch
from odecheck.scope import require_infection, warn_of_interventions, warn_of_noise

if TYPE_CHECKING:
    import pandas as pd

_DENSE = 600  # the most strata for which stacks of dense matrices pay
_CELLS = 5_000_000  # in one stack of matrices


def r0_batch(
    scenario: ScenarioLike, values: Mapping[str, ArrayLike], progress: Progress | None = None
) -> np.ndarray:
    """Return R0 for each set of `values`, such as random draws, as `r0` would after `with_values`.

    Args:
        scenario: The model.
        values: An array for each `NAME` or `CITY.NAME`; a DataFrame will do. They broadcast.
        progress: Called now and then with the work done and its total.

    Returns:
        R0, in the shape of the arrays.
    """
    scenario = as_scenario(scenario)
    require_infection(scenario)
    warn_of_interventions(scenario, "R0")
    warn_of_noise(scenario)
    columns, shape = _columns(values)
    variation = Variation(scenario, columns, whole=True)
    return batch_r0(variation, columns, progress=progress).reshape(shape)


def r0_grid(
    scenario: ScenarioLike, values: Mapping[str, ArrayLike], progress: Progress | None = None
) -> "pd.DataFrame":
    """Return a table of R0 at every combination of `values`, the last changing fastest.

    Args:
        scenario: The model.
        values: The values to try for each `NAME` or `CITY.NAME`.
        progress: Called now and then with the work done and its total.

    Returns:
        A row for each combination, with its values and `R0`.
    """
    import pandas as pd

    scenario = as_scenario(scenario)
    axes = {key: _columns({key: value})[0][key] for key, value in values.items()}
    shaped = dict(zip(axes, np.ix_(*axes.values()), strict=True))
    columns = _columns(shaped)[0]
    name = "R0" + " (computed)" * ("R0" in columns)
    require_infection(scenario)
    notes = warn_of_interventions(scenario, "R0")
    notes += warn_of_noise(scenario)
    found = batch_r0(Variation(scenario, columns, whole=True), columns, progress=progress)
    return labelled(pd.DataFrame(columns | {name: found}), scenario, notes)


def _columns(values: Mapping[str, Any]) -> tuple[dict[str, np.ndarray], tuple[int, ...]]:
    try:
        arrays = {key: np.asarray(value, dtype=float) for key, value in values.items()}
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except (AttributeError, TypeError, ValueError):
        arrays = {}
    if not arrays or not all(np.isfinite(array).all() for array in arrays.values()):
        raise ScenarioError(
            "the values cannot be used. Give each parameter an array of finite numbers, "
            "all of one shape."
        )
    size = 8 * math.prod(shape) * (len(arrays) + 1)
    limits.require(size, limits.OUTPUT_BYTES, "bytes of values", "Use fewer.")
    return {key: np.broadcast_to(array, shape).ravel() for key, array in arrays.items()}, shape


def batch_r0(
    variation: Variation,
    columns: Changes,
    undefined: type[Exception] | tuple[()] = (),
    progress: Progress | None = None,
) -> np.ndarray:
    """Return R0 for each row of `columns`, and NaN where the error `undefined` would be raised.

    Rows that the stacked matrices cannot settle are done one by one, which also words any fault.
    """
    field, total = variation.field, len(next(iter(columns.values())))
    stacked = field.size <= _DENSE and not field.timed
    stacked &= not variation.moves_dfe or field.without_infection().linear
    rows = min(max(_CELLS // field.size**2, 1), 2000) if stacked else 1
    found = np.full(total, np.nan)
    for first in range(0, total, rows):
        part = slice(first, first + rows)
        if stacked:
            try:
                with np.errstate(all="ignore"):
                    found[part] = _stacked(variation, {key: v[part] for key, v in columns.items()})
            except (ScenarioError, np.linalg.LinAlgError):
                pass
        for row in first + np.flatnonzero(np.isnan(found[part])):
            try:
                found[row] = variation.r0({key: value[row] for key, value in columns.items()})
            except undefined:
                continue
        if progress:
            progress(min(first + rows, total), total)
    return found


def _stacked(variation: Variation, columns: Changes) -> np.ndarray:
    field, start = variation.at(columns)
    shape = len(next(iter(columns.values()))), field.size
    start = np.broadcast_to(start, shape)
    rates = field.rates(start)
    good = ~(rates < 0).any(axis=1)
    # Which state is the most readily infected, and so takes the cases back, may change too.
    same = (start == variation.own_start).all(axis=1)
    if variation.moves_dfe or (not same.all() and field.without_infection().linear):
        rates[:, field.infection | field.shedding | field.from_case] = 0.0
        good &= np.isfinite(rates).all(axis=1)
        counts = np.zeros(shape)
        # Rows whose rates are zero in the same places have one structure, and are solved together.
        zeros = np.ascontiguousarray(np.packbits(rates > 0, axis=1))
        _, pattern = np.unique(zeros.view(f"V{zeros.shape[1]}"), return_inverse=True)
        for number in np.unique(pattern[good]):
            alike = good & (pattern.ravel() == number)
            chosen = rates if alike.all() else rates[alike]
            if (limit := linear_limits(field, chosen, start[alike])) is not None:
                counts[alike] = limit
        good &= counts[:, field.scenario.strata.living].any(axis=1)
    else:
        counts, good = np.broadcast_to(variation.fixed_dfe, shape), good & same
    arrivals, exposure, transfer = linearise_batch(field, counts)
    size = transfer.shape[-1]
    if not good.any() or not exposure.shape[1]:
        return np.full(shape[0], np.nan)
    good &= (transfer.diagonal(axis1=1, axis2=2) > 0).all(axis=1)
    if len(transfer) == 1:
        time = np.linalg.inv(transfer) @ arrivals
    else:
        transfer[~good] = np.eye(size)
        time = np.linalg.solve(transfer, arrivals)
    core = exposure @ time
    # Cases that are never let go leave V singular, which rounding may only nearly show.
    longest = np.abs(time).max(axis=(1, 2)) * np.abs(transfer).max(axis=(1, 2))
    good &= longest <= 1e11 * np.abs(arrivals).max(axis=(1, 2))
    good &= time.min(axis=(1, 2)) >= -1e-12 * time.max(axis=(1, 2))  # unless a reservoir grows
    good &= np.isfinite(core).all(axis=(1, 2)) & (core >= 0).all(axis=(1, 2))
    for _, infects in unlisted(field, counts):
        good &= ~infects
    if not counts.reshape(len(counts), *field.scenario.strata.shape).any(axis=-1).all():
        good &= ~jumps(field, counts, (time > 0).any(axis=-1))
    core[~good] = 0.0
    return np.where(good, np.linalg.eigvals(core).real.max(axis=1), np.nan)
