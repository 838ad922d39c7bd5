"""`fit`, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from abm import Scenario, ScenarioError, limits
from abm.engine.seeds import choose_seed
from abm.errors import quoted, unknown
from abm.progress import Progress
from abm.results.result import Result
from abm.scenario.arguments import ScenarioLike, as_scenario
from odecheck.fitting import search
from odecheck.fitting.cases import Cases, Source, read_cases
from odecheck.fitting.expected import Expected
from odecheck.fitting.losses import LOSSES, Counts, Loss, Squares
from odecheck.fitting.search import Minimum
from odecheck.fitting.unknowns import Unknowns
from odecheck.scope import noise_notes

_FIRST_SIZE = 10.0  # of the negative binomial, while the starts are compared
_MOST_STARTS = 100_000
_CAVEAT = (
    "The 95% intervals assume independent errors about a correct ODE. Chance in the epidemic "
    "itself, which matters most when it starts from few cases, makes them too narrow."
)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """The best fit that was found.

    Attributes:
        scenario: The scenario with the fitted values.
        parameters: By name: `value`, the 95% interval `low` to `high`, the bounds, and `status`,
            which is "identified", "on a bound" or "not identified".
        cases: A row for each count: `time`, `city` if the table had one, `observed`, `fitted`.
        starts: Where each start ended, best first, with its `cost` and whether it `converged`.
        rmse: The root mean square of fitted less observed, over every row of `cases`.
        loss: What was minimised.
        cumulative: Whether `cases` holds running totals.
        size: The negative binomial's size; None under another loss.
        warnings: Reasons to distrust the values.
        source: The table of cases.
        digest: Its SHA-256, if it was a file.
        seed: The seed of the starts.
    """

    parameters: pd.DataFrame
    cases: pd.DataFrame
    starts: pd.DataFrame
    rmse: float
    loss: str
    cumulative: bool
    size: float | None
    warnings: tuple[str, ...]
    source: str
    digest: str
    seed: int = field(kw_only=True)

    def _settings(self) -> dict[str, Any]:
        return {"cases": self.source, "cases_digest": self.digest, "loss": self.loss}

    def _table(self) -> pd.DataFrame:
        return self.parameters

    def _words(self) -> tuple[str, ...]:
        return f"Fit with RMSE {self.rmse:.5g}.", *self.warnings, *self.notes


def fit(
    scenario: ScenarioLike,
    cases: Source,
    bounds: Mapping[str, tuple[float, float]],
    *,
    loss: str = "squares",
    count: str | None = None,
    cumulative: bool = False,
    start: str | date | None = None,
    day_first: bool | None = None,
    starts: int = 8,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Fit parameters of a scenario's ODE to a table of cases.

    Args:
        scenario: The model. Its own values are the first start.
        cases: A file or a DataFrame with `time` or `date`, `cases` or `cumulative`, and perhaps
            `city`. A row counts the cases up to its time, or within a period such as `2024-W05`.
        bounds: `(low, high)` for each `NAME`, `CITY.NAME` or `initial.STATE` to fit.
        loss: "squares", "poisson" or "negative-binomial".
        count: What a case is: a transition such as "E -> I", or any entry into a state such as
            "I". By default, a new infection of a person.
        cumulative: Whether the counts are running totals.
        start: The date of time 0; by default the table's first, or when its first period begins.
        day_first: Whether 01/02/2024 is in February, if no date shows it.
        starts: The number of searches.
        seed: For the starts. Without it, one is drawn and recorded.
        progress: Called with the searches done and their total.

    Returns:
        A `Fit`, with the values and their intervals, the fitted scenario, and any warnings.

    Example:
        >>> import abm
        >>> cases = pd.DataFrame({"time": [5, 10, 15, 20], "cases": [25, 64, 138, 216]})
        >>> found = fit(abm.load("sir"), cases, {"beta": (0.1, 1)}, starts=1, seed=1)
        >>> round(found.scenario.value("beta"), 1)
        0.3
    """
    scenario = as_scenario(scenario)
    if loss not in LOSSES:
        raise unknown("loss", str(loss), LOSSES)
    if not isinstance(starts, int | np.integer) or starts < 1:
        raise ScenarioError(f"starts: {quoted(starts)} cannot be used. Give a whole number from 1.")
    limits.require(starts, _MOST_STARTS, "starts", "Use fewer.")
    seed, unknowns = choose_seed(seed), Unknowns(scenario, bounds)
    table = read_cases(cases, scenario, cumulative, start, day_first)
    if (rows := table.explained.sum()) <= len(bounds):
        raise ScenarioError(
            f"{table.source}: {rows} counts after time 0 are too few to fit {len(bounds)} "
            "parameters. Fit fewer, or add rows."
        )
    expected = Expected(unknowns, table, count)
    size = np.inf if loss == "poisson" else _FIRST_SIZE
    distance: Loss = Squares(table) if loss == "squares" else Counts(table, size)
    points = unknowns.spread(starts, seed)
    try:
        minima = _explore(expected, distance, points, progress)
    except ScenarioError:
        if not expected.batched:
            raise
        minima = []  # the careful integrator may follow what the batch cannot, or say why not
    if not (minima and _batch_is_accurate(expected, minima[0].point)):
        expected.batched = False
        minima = _explore(expected, distance, points, progress)
    best = minima[0]
    for _ in range(5 if loss == "negative-binomial" else 0):
        better = Counts(table).with_best_size(*expected.with_slopes(best.point))
        if abs(better.size / size - 1) < 0.01:
            break
        best, distance, size = search.descend(expected, better, best.point), better, better.size

    rivals = search.as_good(expected, distance, best, minima)
    low, high, status = search.intervals(expected, distance, best.point, rivals)
    columns = {"value": best.point, "low": low, "high": high}
    columns |= {"lower_bound": unknowns.low, "upper_bound": unknowns.high}
    parameters = pd.DataFrame(columns, pd.Index(unknowns.keys, name="parameter"))
    parameters["status"] = status
    fitted, new = unknowns.scenario_at(best.point, rounded=True), expected(best.point[None])[:, 0]
    warnings = _identification(parameters) + _search(best, len(minima), len(rivals), starts)
    warnings += _misfit(table, new, distance.dispersion(new, len(bounds)) * (loss == "poisson"))
    notes = [*table.notes, *unknowns.notes, _CAVEAT, *noise_notes(scenario)]
    if unknowns.variation.moves_start:
        rounded = _rmse(table, expected.alone(fitted, fitted.initial))
        notes.append(
            f"The fitted scenario starts with whole people; so rounded, RMSE {rounded:.5g}."
        )
    if scenario.traits:
        notes.append("The ODE gives everyone the mean of each trait in [individuals].")
    return Fit(
        scenario=fitted,
        parameters=parameters,
        cases=_compared(table, new, scenario),
        starts=_ends(minima, unknowns),
        rmse=_rmse(table, new),
        loss=loss,
        cumulative=table.cumulative,
        size=size if loss == "negative-binomial" else None,
        warnings=tuple(warnings),
        notes=tuple(notes),
        source=table.source,
        digest=table.digest,
        seed=seed,
    )


def _explore(
    expected: Expected,
    loss: Loss,
    points: np.ndarray,
    progress: Progress | None,
) -> list[Minimum]:
    """Search from each point at which the ODE can be solved, and return the best first."""
    minima, failures = [], []
    for done, point in enumerate(points):
        if progress:
            progress(done, len(points))
        try:
            minima.append(search.descend(expected, loss, point))
        except ScenarioError as error:
            failures.append(error)
    if not minima:
        raise ScenarioError(f"no start within the bounds can be used: {failures[0]} Change them.")
    minima.sort(key=lambda minimum: minimum.cost)
    if len(expected.unknowns.scenario.switches):
        minima[0] = search.past_kinks(expected, loss, minima[0])
    return minima


def _batch_is_accurate(expected: Expected, point: np.ndarray) -> bool:
    """Hold the batch to the careful integrator, which alone follows cases through deep troughs."""
    if not expected.batched:
        return True
    unknowns = expected.unknowns
    careful = expected.alone(unknowns.scenario_at(point), unknowns.starts(point[None])[0])
    return np.allclose(expected(point[None])[:, 0], careful, atol=1e-4 * careful.max() + 1e-6)


def _rmse(table: Cases, new: np.ndarray) -> float:
    return float(np.sqrt(np.square(Squares(table).residuals(new)).mean()))


def _compared(table: Cases, new: np.ndarray, scenario: Scenario) -> pd.DataFrame:
    cities = {"city": np.take(scenario.cities, table.city)} if table.city[0] >= 0 else {}
    counts = {"observed": table.as_given(table.new), "fitted": table.as_given(new)}
    return pd.DataFrame({"time": table.end, **cities, **counts})


def _ends(minima: list[Minimum], unknowns: Unknowns) -> pd.DataFrame:
    points = pd.DataFrame([minimum.point for minimum in minima], columns=list(unknowns.keys))
    outcomes = pd.DataFrame([minimum[1:] for minimum in minima], columns=["cost", "converged"])
    return pd.concat([outcomes, points], axis=1)


def _identification(parameters: pd.DataFrame) -> list[str]:
    sentences = {
        search.UNIDENTIFIED: "The data do not identify {}: very different values fit about as "
        "well. Fix some from other sources, and fit the rest.",
        search.ON_BOUND: "The bounds, not the data, set {}: the fit stopped at a bound.",
    }
    return [
        sentence.format(", ".join(names))
        for status, sentence in sentences.items()
        if len(names := parameters.index[parameters["status"] == status])
    ]


def _search(best: Minimum, usable: int, agreeing: int, starts: int) -> list[str]:
    doubts = {
        "The best search ran out of steps before it settled.": not best.converged,
        f"The ODE failed at {starts - usable} of the {starts} starts. Narrow the bounds to where "
        "every rate and count is 0 or more.": usable < starts,
        "Only one start reached this fit, so there may be a better one. Use more starts.": (
            agreeing < 2 <= usable
        ),
    }
    return [doubt for doubt, applies in doubts.items() if applies]


def _misfit(table: Cases, new: np.ndarray, dispersion: float) -> list[str]:
    seen, modelled = table.new[table.explained], new[table.explained]
    doubts = {
        f"The counts vary {dispersion:.3g} times as much as Poisson counts. The intervals are "
        "widened to match, but the negative binomial may suit them better.": dispersion > 2,
        "The fit follows the new cases no better than a flat line. Check the model, the bounds, "
        "and what is counted.": np.square(seen - modelled).mean() > seen.var() + 4 * seen.mean(),
    }
    return [doubt for doubt, applies in doubts.items() if applies]
