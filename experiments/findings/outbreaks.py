"""The part of a report on runs that says whether an outbreak takes off, and how large it gets."""

import math
from functools import partial
from typing import Any

import numpy as np

from abm.estimates import Estimate
from abm.results.runs import Outcomes
from experiments.plots.sizes import plot_final_sizes
from experiments.report import Figure
from experiments.text import moment, percent
from odecheck.epidemic.major import MajorOutbreaks, major_outbreaks, major_size


def split(runs: Outcomes, size: float | None) -> MajorOutbreaks | None:
    """Sort the runs into minor and major, if the scenario has any way to infect a person."""
    level = major_size(runs.scenario, size)
    return major_outbreaks(runs, level) if math.isfinite(level) else None


def outcomes(found: MajorOutbreaks | None) -> dict[str, tuple[str, Estimate]]:
    """Return each outcome under its key in the JSON, with its name in words."""
    if not found:
        return {}
    rows = {"major_outbreak": ("Share of runs with a major outbreak", found.share)}
    if found.major.any():
        rows["major_final_size"] = "Median new infections in a major outbreak", found.median
    return rows


def data(found: MajorOutbreaks | None) -> dict[str, Any]:
    """Return the JSON's account of the split."""
    if not found:
        return {}
    sizes = found.final_size[found.major]
    return {
        "major_outbreaks": {
            "size": found.size,
            "runs": len(sizes),
            "range": [sizes.min(), sizes.max()] if len(sizes) else None,
            "borderline": found.borderline,
            "undecided": found.undecided,
            "no_split": found.no_split or None,
        }
    }


def _sizes(sizes: np.ndarray) -> str:
    if sizes.min() == sizes.max():
        return f"{sizes[0]:,} infection{'s' * int(sizes[0] != 1)}"
    median = np.quantile(sizes, 0.5, method="inverted_cdf")
    return f"a median of {median:,} infections (range {sizes.min():,} to {sizes.max():,})"


def finding(found: MajorOutbreaks) -> str:
    """Give the chance of a major outbreak, the sizes of each kind, and any doubt of the split."""
    by = moment(found.until, found.scenario.time_unit)
    sentences = [
        f"The chance of a major outbreak, of {found.size:,.0f} or more new infections by {by}, "
        f"is {percent(found.share)}."
    ]
    if (major := found.major).any():
        going = int((major & found.ongoing).sum())
        unfinished = f", and {going:,} of the {major.sum():,} were not over" * (going > 0)
        sentences.append(f"Major outbreaks had {_sizes(found.final_size[major])}{unfinished}.")
    if not major.all():
        who = "The other runs" if major.any() else "The runs"
        sentences.append(f"{who} had {_sizes(found.final_size[~major])}.")
    if found.no_split:
        sentences.append(f"There is no clear split: {found.no_split}.")
    return " ".join(sentences)


def notes(found: MajorOutbreaks | None, own: bool) -> list[str]:
    """Say where the size came from, unless it is the user's `own`."""
    if not found:
        return []
    rest = [note for note in found.notes if note.startswith("A run's size")]
    return rest if own else [default_size(found.size), *rest]


def default_size(size: float) -> str:
    """Explain the size that a scenario gives a major outbreak."""
    return (
        f"An outbreak counts as major from {size:,.0f} infections, about what it would reach at a "
        "reproduction number of 1. Choose another size with --major N."
    )


def figures(runs: Outcomes, found: MajorOutbreaks | None) -> list[Figure]:
    """Return the histogram of final sizes, if there are several runs."""
    if not found or len(found.major) < 2:
        return []
    caption = "How many people each run infected. The dotted line parts minor from major outbreaks."
    return [Figure("final_sizes", caption, partial(plot_final_sizes, runs, major=found.size))]
