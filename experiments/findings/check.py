"""The verdict as a report."""

from collections.abc import Mapping
from functools import partial

import pandas as pd

from abm import Estimate
from experiments.findings.analyze import Analysis
from experiments.plots.verdict import plot_comparison, plot_offspring
from experiments.report import Figure, Report, Status, Table
from odecheck.reproduction.linearisation import NextGeneration
from odecheck.verdict.bands import BAND
from odecheck.verdict.comparison import FALSE_FAILURE, Outcome, Part
from odecheck.verdict.validate import Verdict

_STATUS = {Outcome.PASS: Status.OK, Outcome.FAIL: Status.FAILED}
_SHOWN = 4  # values of each comparison


def verdict_report(verdict: Verdict, hidden: Mapping[str, object] | None = None) -> Report:
    """Lay out a verdict. `hidden` holds the values that only the agents were given."""
    values = verdict.to_frame()
    notes = [
        f"All {len(values):,} intervals hold together with a chance of {1 - FALSE_FAILURE:.0%}. "
        "A value passes if its interval lies within the tolerance of the theory. Of a long "
        "comparison only the worst values are shown; --out saves them all.",
        *(
            f"{part.name} {'is inconclusive' if part.unfinished else part.outcome}. {part.method}"
            for part in verdict.parts
            if not part.comparisons
        ),
        *verdict.notes,
    ]
    if hidden:
        changes = ", ".join(f"{name} = {value}" for name, value in hidden.items())
        notes.insert(0, f"The agents were given {changes}, and the theory was not.")
    theory, offspring = Analysis(verdict.scenario), verdict.parts[1]
    if offspring.comparisons:
        invasion = NextGeneration(verdict.scenario)
        theory.labelled_r0(invasion)
        theory.data["r0"] = invasion.r0
    paragraphs = (
        _finding(verdict),
        " ".join(theory.findings),
        offspring.remark and f"Warning: {offspring.remark}",
        f"At the real size: {' '.join(verdict.real_size.remarks)}",
    )
    return Report(
        f"Agents against theory: {verdict.scenario.title or verdict.scenario.source}",
        "\n\n".join(filter(None, paragraphs)),
        tables=[
            *(_table(part) for part in verdict.parts if part.comparisons),
            Table("comparisons", "Every value compared", values, show=False),
        ],
        figures=_figures(verdict),
        notes=notes,
        data={
            "passed": verdict.passed,
            "outcome": verdict.outcome,
            "parts": {part.name: part.outcome for part in verdict.parts},
            "real_size": verdict.real_size.remarks,
            "r0_at_odds": offspring.remark or None,
            **theory.data,
            "events": verdict.events,
            "budget": verdict.budget,
        },
        scenario=verdict.scenario,
        seed=verdict.seed,
        status=_STATUS.get(verdict.outcome, Status.INCONCLUSIVE),
    )


def _finding(verdict: Verdict) -> str:
    parts = "; ".join(f"{part.name}: {part.outcome}" for part in verdict.parts)
    if verdict.passed:
        return f"PASS. The agents agree with the theory ({parts})."
    if verdict.outcome == Outcome.FAIL:
        return f"FAIL. The agents disagree with the theory ({parts})."
    return (
        f"INCONCLUSIVE. Nothing failed, but not everything is shown to be in tolerance ({parts}). "
        "Raise --budget."
    )


def _table(part: Part) -> Table:
    rows = [
        {
            "quantity": f"{comparison.title}: {row.quantity}",
            "theory": row.theory,
            "agents": Estimate(row.agents, row.low, row.high, 1 - FALSE_FAILURE),
            "tolerance": float(f"{row.tolerance:.2g}"),
            "verdict": row.verdict,
        }
        for comparison in part.comparisons
        for row in comparison.worst(_SHOWN).itertuples()
    ]
    title = f"{part.name}: {part.outcome}"
    return Table(part.name.lower(), title, pd.DataFrame(rows), part.method)


def _figures(verdict: Verdict) -> list[Figure]:
    key = f"the agents' mean and the middle {BAND:.0%} of runs, over the ODE"
    figures = [
        Figure(name, f"{size}: {key}.", partial(plot_comparison, ensemble))
        for name, size, ensemble in (
            ("comparison", "As checked", verdict.parts[2].ensemble),
            ("real_size", "At the real size", verdict.real_size.ensemble),
        )
        if ensemble
    ]
    if verdict.parts[1].comparisons:
        caption = "The offspring of index cases, against the next-generation matrix."
        figures.append(Figure("offspring", caption, lambda: plot_offspring(verdict)))
    return figures
