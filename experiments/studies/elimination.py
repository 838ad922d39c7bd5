"""Outbreaks and elimination against coverage, its unevenness and travel, in two papers' models."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

import abm
import odecheck
from abm.engine.seeds import choose_seed, derive, whole_number
from abm.progress import Progress, stages
from experiments.commands.script import run_study
from experiments.plots import style
from experiments.report import Figure, Report, Table
from odecheck import extinction
from odecheck.reproduction.susceptibles import with_cases

FRANCE_SCALE = 0.01
CASES = 100  # at the start of the runs that time elimination


@dataclass(frozen=True)
class Factor:
    """One thing that is varied from `low` to `high`, and the scenario `at` a value of it."""

    model: str
    name: str
    label: str
    low: float
    high: float
    at: Callable[[float], abm.Scenario]


def france(coverage: float = 0.9, unevenness: float = 1, travel: float = 1) -> abm.Scenario:
    """Return the six regions, with each one's unvaccinated share in the paper's proportions.

    `coverage` is the mean over people. `unevenness` multiplies the differences between regions,
    and `travel` the share of contacts made outside one's own.
    """
    paper = abm.load("france-six-regions")
    people, covered, within = (
        np.array([paper.value(f"{city}.{name}") for city in paper.cities])
        for name in ("population", "delta", "pi")
    )
    relative = (1 - covered) / np.average(1 - covered, weights=people)
    values = {
        "delta": 1 - (1 - coverage) * (1 + unevenness * (relative - 1)),
        "pi": 1 - travel * (1 - within),
    }
    changes = {
        f"{c}.{name}": v[k] for name, v in values.items() for k, c in enumerate(paper.cities)
    }
    return paper.with_values(changes).scaled(FRANCE_SCALE)


def two_cities(coverage: float = 0.7, unevenness: float = 1, travel: float = 0.002) -> abm.Scenario:
    """Return the two cities, with vaccination rates that give a mean `coverage` at the DFE.

    At an `unevenness` of 1 the unvaccinated shares are in the paper's proportions.
    """
    paper = abm.load("two-cities")
    loss = paper.value("theta") + paper.value("d")
    missed = np.array([loss / (loss + paper.value(f"{city}.phi")) for city in paper.cities])
    missed = (1 - coverage) * (1 + unevenness * (missed / missed.mean() - 1))
    rates = {
        f"{city}.phi": loss * (1 / m - 1) for city, m in zip(paper.cities, missed, strict=True)
    }
    return paper.with_values(rates | {"g": travel})


def factors() -> Iterator[Factor]:
    """Yield the three factors for each of the two models."""
    coverage, uneven = "Mean vaccination coverage", "Unevenness (1 is the paper's)"
    for model, build, name, label, low, high in (
        ("France", france, "coverage", coverage, 0.85, 0.95),
        ("France", france, "unevenness", uneven, 0, 1.5),
        ("France", partial(france, 0.91), "travel", "Outside contacts (1 is the paper's)", 0, 15),
        ("Two cities", two_cities, "coverage", coverage, 0.5, 0.9),
        ("Two cities", two_cities, "unevenness", uneven, 0, 1.4),
        ("Two cities", two_cities, "travel", "Rate of leaving home (a day)", 0, 0.02),
    ):
        yield Factor(model, name, label, low, high, partial(_varied, build, name))


def _varied(build: Callable[..., abm.Scenario], name: str, value: float) -> abm.Scenario:
    return build(**{name: value})


def threshold(factor: Factor) -> float:
    """Return the value at which the ODE's R0 is 1, or NaN if the ends are on one side of it."""

    def excess(value: float) -> float:
        return odecheck.r0(factor.at(value)) - 1

    if excess(factor.low) * excess(factor.high) > 0:
        return math.nan
    return optimize.brentq(excess, factor.low, factor.high, xtol=1e-9)


def measure(scenario: abm.Scenario, city: str, replicates: int, seed: int) -> dict[str, Any]:
    """Put cases into `city` at the DFE: one for the chance of an outbreak, many for the time."""
    process = extinction.branching(scenario)
    case = 1 * (np.arange(scenario.strata.size) == scenario.strata.find("I", city))
    one, many = (
        scenario.starting_from(with_cases(scenario, process.uninfected(), count * case))
        for count in (1, CASES)
    )
    minor = extinction.minor_outbreaks(one, 10 * replicates, derive(seed, "one"), from_dfe=False)
    runs = extinction.extinction_times(many, replicates, derive(seed, "many"), 5 * one.duration)
    share, size = minor.share, len(minor.times)
    return {
        "R0": process.r0,
        "outbreak in theory": 1 - process.probability(case),
        "outbreak in runs": abm.Estimate(minor.major / size, 1 - share.high, 1 - share.low),
        "major at": minor.threshold if math.isfinite(minor.threshold) else None,
        "median time": runs.quantile(0.5),
        "censored": runs.censored,
    }


def _points(ax: Any, x: pd.Series, cells: pd.Series, label: str) -> None:
    low, value, high = np.array([(cell.low, cell.value, cell.high) for cell in cells]).T
    known, bounded = np.isfinite(value), np.isfinite(high)
    errors = value[bounded] - low[bounded], high[bounded] - value[bounded]
    ax.errorbar(x[bounded], value[bounded], errors, fmt="none", color=style.AGENTS)
    ax.plot(x[known], value[known], "o", ms=4, color=style.AGENTS, label=label)
    if not known.all():
        beyond = {"transform": ax.get_xaxis_transform(), "label": "Over half censored"}
        ax.plot(x[~known], np.full((~known).sum(), 0.97), "^", color=style.AGENTS, **beyond)


def _draw(results: list[tuple[Factor, float, pd.DataFrame]]) -> Any:
    axes = style.panels(6, sharex="col", sharey="row")
    for (factor, critical, table), top, bottom in zip(results, axes, axes[3:], strict=False):
        x = table["value"]
        theory = pd.concat(
            [table.set_index("value")["outbreak in theory"], pd.Series({critical: 0})]
        )
        top.plot(theory.sort_index(), "--", color=style.THEORY, label="Branching process")
        _points(top, x, table["outbreak in runs"], "Runs, with 95% interval")
        _points(bottom, x, table["median time"], "")
        for ax in (top, bottom):
            ax.axvline(critical, color=style.VERMILION, linewidth=1, label="ODE threshold, R0 = 1")
        bottom.set_xlabel(factor.label)
    axes[0].set_ylabel("Chance of an outbreak\nfrom one case")
    axes[3].set_ylabel(f"Median time to elimination\nfrom {CASES} cases (days)")
    axes[3].set_ylim(0, 1.1 * axes[3].get_ylim()[1])
    marks = {
        text: mark
        for ax in axes
        for mark, text in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    axes[0].figure.legend(
        list(marks.values()), list(marks), loc="outside upper center", ncols=4, frameon=False
    )
    return axes


def study(
    points: int = 9,
    replicates: int = 100,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Report:
    """Vary coverage, its unevenness and travel in France's six regions and in the two cities."""
    root, varied = choose_seed(seed), list(factors())
    whole_number(points, "points", 2)
    seeded = {"France": "Toulouse", "Two cities": "A"}
    results: dict[str, list] = {model: [] for model in seeded}
    for (number, factor), advance in stages(progress, list(enumerate(varied))):
        rows = []
        for step, value in enumerate(np.linspace(factor.low, factor.high, points).tolist()):
            own = derive(root, number, step)
            found = measure(factor.at(value), seeded[factor.model], replicates, own)
            rows.append({"factor": factor.name, "value": value} | found)
            advance(step + 1, points)
        results[factor.model].append((factor, threshold(factor), pd.DataFrame(rows)))
    critical = pd.DataFrame(
        [(f.model, f.name, value) for group in results.values() for f, value, _ in group],
        columns=["model", "factor", "R0 is 1 at"],
    )
    tables, figures = [Table("thresholds", "The ODE's thresholds", critical)], []
    for model, group in results.items():
        name, caption = model.lower().replace(" ", "_"), f"{model}, seeded in {seeded[model]}"
        frame = pd.concat([table for _, _, table in group], ignore_index=True)
        tables.append(Table(name, caption, frame, rows=len(frame)))
        figures.append(Figure(name, f"{caption}.", partial(_draw, group)))
    needed = critical[critical["factor"] == "coverage"]["R0 is 1 at"].tolist()
    return Report(
        title="Outbreaks and elimination against coverage, unevenness and travel",
        finding=f"With the papers' unevenness, R0 falls to 1 at a mean coverage of {needed[0]:.1%} "
        f"in France and {needed[1]:.1%} in the two cities.",
        tables=tables,
        figures=figures,
        notes=[
            f"France is run at {FRANCE_SCALE:g} of its size. That leaves R0 and the theory as they "
            "are, but its times to elimination are those of the smaller population.",
            "Unless varied, unevenness is the paper's. France has the paper's travel and "
            "coverage 0.9 (0.91 when travel varies); the two cities have coverage 0.7 and travel "
            "0.002. These are our choices, made to lie near the threshold.",
            "A run is stopped as major once it has the stated cases at once. Just above the "
            "threshold these populations are small, so runs can differ from the theory.",
            "Runs start at the DFE and are censored at five times the scenario's duration.",
        ],
        seed=root,
    )


if __name__ == "__main__":
    run_study(study)
