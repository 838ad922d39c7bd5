"""The times at which rates jump, bend or peak, so that a solver cannot step over a pulse."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from abm import ScenarioError, limits
from abm.scenario import expression as ex
from abm.scenario.functions import FUNCTIONS
from abm.scenario.parameters import AXES, Values
from odecheck.ode.meanfield import MeanField

_SAMPLES = 1024
RESOLUTION = 1e-15  # of a breakpoint, as a share of the latest time


def breakpoints(
    rates: Iterable[ex.Expression], field: MeanField, start: float, end: float
) -> np.ndarray:
    """Return the times between `start` and `end` at which a solver must stop, in order.

    Each function of time has a label that is constant while it is smooth and monotone in its
    arguments: the sign for `step`, the number of whole turns for `mod`. Working outwards, changes
    of label are found by bisection, on a grid that holds the changes of the parts inside.
    """
    search = _Search(field.values, start, end)
    try:
        for rate in rates:
            search.visit(rate, sharpened=False)
    except ScenarioError as error:
        raise ScenarioError(f"{field.scenario.source}: by t = {end:.6g}, {error}") from None
    stops = np.unique(np.concatenate(search.stops))
    apart = 100 * RESOLUTION * end
    return stops[(np.diff(stops, prepend=start) > apart) & (stops < end - apart)]


def distinct_values(node: ex.Expression, values: Values) -> dict[ex.Parameter, np.ndarray]:
    """Return the distinct combinations of values that the parameters in `node` take."""
    names = list(dict.fromkeys(part for part in ex.walk(node) if isinstance(part, ex.Parameter)))
    if not names:
        return {}
    shapes = np.max([array.shape for array in values.values()], axis=0)
    cities, ages = max(shapes[:3]), max(shapes[3:])
    index = dict(zip(AXES, np.ix_(*map(np.arange, [cities] * 3 + [ages] * 2)), strict=True))
    arrays = np.broadcast_arrays(*(values.lookup(name, **index) for name in names))
    return dict(zip(names, np.unique(np.reshape(arrays, (len(names), -1)), axis=1), strict=True))


class _Search:
    def __init__(self, values: Values, start: float, end: float) -> None:
        self._values, self._width = values, RESOLUTION * end
        self._grid = np.linspace(start, end, _SAMPLES + 1)
        self._seen: dict[tuple[ex.Expression, bool], np.ndarray] = {}
        self.stops = [np.zeros(0)]

    def visit(self, node: ex.Expression, sharpened: bool) -> np.ndarray:
        """Return the times on each side of every change in `node`.

        A plain wave or product needs no stop unless it is `sharpened` into a pulse from outside.
        """
        if not ex.is_timed(node):
            return np.zeros(0)
        if (node, sharpened) not in self._seen:
            function = FUNCTIONS[node.function] if isinstance(node, ex.Call) else None
            inner = [
                self.visit(part, sharpened or bool(function and at in function.sharpens))
                for at, part in enumerate(ex.children(node))
            ]
            found = np.concatenate([np.zeros(0), *inner])
            if label := self._label(node):
                before, after = self._changes(label, np.union1d(self._grid, found))
                found = np.concatenate([found, before, after])
                if sharpened or not function or function.edge != "turn":
                    self.stops.append(after)
            self._seen[node, sharpened] = found
        return self._seen[node, sharpened]

    def _label(self, node: ex.Expression) -> Callable[[np.ndarray], np.ndarray] | None:
        """Return the function that gives a node's labels [time, place], if it has any."""
        if isinstance(node, ex.Series):
            return lambda times: _piece(node, times)[:, None]
        if not isinstance(node, ex.Call) or not (piece := FUNCTIONS[node.function].piece):
            return None
        counting = ex.Count | ex.Mix | ex.Contacts | ex.Among
        if any(isinstance(part, counting) for part in ex.walk(node)):
            return None
        arguments = node.arguments
        if FUNCTIONS[node.function].edge == "turn" and not all(map(ex.is_timed, arguments)):
            return None
        places = distinct_values(node, self._values)

        def label(times: np.ndarray) -> np.ndarray:
            def leaf(part: Any) -> np.ndarray:
                if isinstance(part, ex.Parameter):
                    return places[part]
                return ex.clock(part, times[:, None], leaf)

            with np.errstate(all="ignore"):
                found = piece(*(ex.evaluate(part, leaf) for part in arguments))
            return np.nan_to_num(found + np.zeros((len(times), 1)))

        return label

    def _changes(
        self, label: Callable[[np.ndarray], np.ndarray], grid: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        low, high = grid[:-1], grid[1:]
        while True:
            differs = (label(low) != label(high)).any(axis=1)
            low, high = low[differs], high[differs]
            fix = "Let them change less often, or use a shorter time."
            limits.require(len(low), limits.INTERVENTION_TIMES, "changes in the rates", fix)
            wide = high - low > self._width
            if not wide.any():
                return low, high
            middle = (low[wide] + high[wide]) / 2
            low = np.concatenate([low[~wide], low[wide], middle])
            high = np.concatenate([high[~wide], middle, high[wide]])


def _piece(series: ex.Series, times: np.ndarray) -> np.ndarray:
    turns, times = np.divmod(times, series.period) if series.period else (0, times)
    stops = series.curves.stops
    return turns * (len(stops) + 1) + np.searchsorted(stops, times, "right")
