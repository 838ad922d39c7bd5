"""The contact weights between cities that `mix()` uses."""

from typing import NamedTuple

import numpy as np

from abm import limits
from abm.errors import ScenarioError, at, unknown
from abm.scenario import schema
from abm.scenario.expression import Expression
from abm.scenario.parameters import Parameters, Values


class Weights(NamedTuple):
    """A sparse matrix, sorted by row: city `row` meets city `column` with `weight`."""

    row: np.ndarray
    column: np.ndarray
    weight: np.ndarray


class Mixing:
    """The checked `[mixing]` table."""

    def __init__(self, section: schema.Mixing, parameters: Parameters) -> None:
        self._cities = parameters.cities
        self.expressions: list[Expression] = []
        self.preferential = section.preferential is not None
        if section.preferential and section.matrix is not None:
            raise ScenarioError("mixing: there is both a matrix and preferential. Keep one.")
        if section.preferential:
            count = len(self._cities)
            with at("mixing.preferential"):
                limits.require(count**2, limits.PARAMETER_CELLS, "weights", "Use a matrix.")
                written = (section.preferential.activity, section.preferential.within)
                self.expressions = [parameters.constant(text) for text in written]
            self._row, self._column = np.divmod(np.arange(count**2), count)
        else:
            self._read_matrix(section.matrix, parameters)

    def _read_matrix(self, matrix: dict[str, dict] | None, parameters: Parameters) -> None:
        index = {city: row for row, city in enumerate(self._cities)}
        formulas: dict[str, int] = {}
        cells = []
        for name, weights in (matrix or {}).items():
            with at(f"mixing.matrix.{name}"):
                for city in (name, *weights):
                    if city not in index:
                        raise unknown("city", city, self._cities)
                for city, text in weights.items():
                    if isinstance(text, str) and text not in formulas:
                        formulas[text] = len(self.expressions)
                        self.expressions.append(parameters.constant(text))
                    number = 0.0 if isinstance(text, str) else text
                    cells.append((index[name], index[city], formulas.get(text, -1), number))
        if matrix is not None and (absent := [c for c in self._cities if c not in matrix]):
            raise ScenarioError(
                f"mixing.matrix: {absent[0]!r} has no row. Add one; an empty one means no contacts."
            )
        table = np.array(sorted(cells), dtype=float).reshape(-1, 4)
        self._row, self._column, self._formula = table[:, :3].T.astype(np.int64)
        self._number = table[:, 3]

    def weights(self, values: Values) -> Weights:
        """Work out the weights. A batch of values puts its axes in front of `weight`'s."""
        if self.preferential:
            weight = self._preferential_weights(values)
        else:
            weight = self._number
            for number, node in enumerate(self.expressions):
                value = values.evaluate(node, city=self._row)
                weight = np.where(self._formula == number, value, weight)
        if (wrong := ~(np.isfinite(weight) & (weight >= 0))).any():
            cell = np.nonzero(wrong)[-1][0]
            raise ScenarioError(
                f"mixing: the weight of {self._cities[self._column[cell]]!r} for "
                f"{self._cities[self._row[cell]]!r} is {weight[wrong][0]:g}. Make it 0 or more."
            )
        return Weights(self._row, self._column, weight)

    def _preferential_weights(self, values: Values) -> np.ndarray:
        """Keep a share of contacts within the city, and pool the rest in proportion."""
        cities = np.arange(len(self._cities))
        activity, within = (values.evaluate(x, city=cities) + 0 * cities for x in self.expressions)
        if not (
            np.all((activity >= 0) & (activity < 1e100)) and np.all((within >= 0) & (within <= 1))
        ):
            raise ScenarioError(
                "mixing.preferential: a value is out of range. "
                "Keep `within` between 0 and 1, and `activity` finite and not negative."
            )
        offered = (1 - within) * activity * values["population"][..., 0, 0, 0, 0]
        total = offered.sum(axis=-1, keepdims=True)
        pool = offered / np.where(total > 0, total, 1.0)
        own = within[..., self._row]
        return own * (self._row == self._column) + (1 - own) * pool[..., self._column]
