"""The report on a comparison."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from abm.errors import quoted
from abm.estimates import Estimate
from abm.results.runs import Runs
from experiments.comparison.arm import MOVED, SHARES
from experiments.comparison.result import Comparison
from experiments.findings.outbreaks import default_size
from experiments.plots.comparison import plot_comparison
from experiments.report import Figure, Report, Table
from experiments.report.description import species_notes
from experiments.text import cell, counted, moment, percent, with_unit

MOST_TOLD = 4  # arms that get a sentence each
SPREADSHEET_ROWS = 1_048_575


def comparison_report(
    comparison: Comparison, transitions: Sequence[str] = (), own_size: bool = False
) -> Report:
    """Describe a comparison, with the events of some `transitions` among its outcomes.

    `own_size` says that the user chose the size of a major outbreak.
    """
    outcomes, made = [*comparison.outcomes, *dict.fromkeys(transitions)], comparison.provenance
    arms = {name: _arm(comparison, name, outcomes) for name in comparison.runs}
    first, kind = next(iter(arms)), "approximate" if made["approximate"] else "exact"
    caption = (
        "Left, the mean cases. Middle, the chance of at least so many infections; the dotted line "
        f"is the size that is major. Right, the infections averted against {quoted(first)}, with "
        "paired 95% intervals."
    )
    notes = [] if own_size else [default_size(comparison.major_size)]
    return Report(
        title=f"{counted(len(arms), 'arm')} compared ({made['replicates']:,} {kind} runs of each)",
        finding=" ".join(_finding(comparison, arms)),
        tables=[
            *(_table(comparison, arms, outcome) for outcome in outcomes),
            _pairing(comparison, arms),
            *_bulk(comparison, outcomes),
        ],
        figures=[Figure("comparison", caption, partial(plot_comparison, comparison))],
        notes=[*comparison.notes, *notes, *_notes(comparison)],
        data={key: made[key] for key in ("replicates", "until", "method", "approximate")}
        | {"major_size": comparison.major_size, "baseline": first, "arms": arms},
        scenario=comparison.scenario,
        seed=comparison.seed,
        files=dict(_files(comparison)),
    )


def _arm(comparison: Comparison, name: str, outcomes: list[str]) -> dict[str, Any]:
    """Return all that is found of an arm, as the JSON has it."""
    position, scenario = list(comparison.runs).index(name), comparison.runs[name].scenario
    found: dict[str, Any] = {
        "scenario": scenario.source,
        "scenario_digest": scenario.digest,
        "table_hashes": scenario.table_hashes,
        "saved_as": f"arm-{position + 1}.toml",
        "mean": {outcome: comparison.mean(name, outcome) for outcome in outcomes},
        "ode": {outcome: comparison.ode(name, outcome) for outcome in outcomes},
    }
    if position:
        found["averted"], found["saving"] = comparison.averted(name), comparison.saving(name)
        found["change"] = {outcome: comparison.change(name, outcome) for outcome in outcomes}
    return found


def _finding(comparison: Comparison, arms: dict[str, Any]) -> Iterator[str]:
    (first, base), *others = arms.items()
    by = moment(comparison.provenance["until"], comparison.scenario.time_unit)
    yield (
        f"With {quoted(first)}, a run averaged {cell(base['mean']['infections'])} new infections "
        f"by {by}, and the chance of a major outbreak, of {comparison.major_size:,.0f} or more, "
        f"is {percent(base['mean']['major_outbreak'])}."
    )
    if len(others) > MOST_TOLD:
        others = [max(others, key=lambda pair: pair[1]["averted"].value)]
        yield f"Of the {len(arms) - 1} other arms, {quoted(others[0][0])} did best in these runs."
    for name, arm in others:
        averted, chance = arm["averted"], percent(arm["mean"]["major_outbreak"])
        if 0 in averted:
            effect = f"makes no difference that these runs can show: it averts {cell(averted)}"
        elif averted.value > 0:
            effect = f"averts {cell(averted)}"
        else:
            effect = f"adds {cell(arm['change']['infections'])}"
        moves = [
            f"{cell(arm['mean'][key])} people by {key.removeprefix(MOVED)}"
            for key in arm["mean"]
            if key.startswith(MOVED) and arm["mean"][key].value
        ]
        moved = f" It moves {' and '.join(moves)}." * bool(moves)
        yield f"{quoted(name)} {effect} infections, and the chance is {chance}.{moved}"


def _table(comparison: Comparison, arms: dict[str, Any], outcome: str) -> Table:
    unit, made = comparison.scenario.time_unit, comparison.provenance
    end = moment(made["until"], unit)
    titles = {
        "infections": f"New infections by {end}",
        "major_outbreak": f"Chance of a major outbreak, of {made['major_size']:,.0f} or more",
        "peak": "Most cases at once",
        "eliminated": f"Chance of elimination by {end}",
        "elimination_time": f"{with_unit('Time to elimination', unit)}, counted up to {end}",
    }
    averts, rows = outcome == "infections", {}
    start = next(iter(arms.values()))["ode"][outcome]
    for name, arm in arms.items():
        row = {"chance" if outcome in SHARES else "mean": arm["mean"][outcome]}
        heading, gap = "averted" if averts else "change", arm["ode"][outcome] - start
        paired = "change" in arm
        row[heading] = (arm["averted"] if averts else arm["change"][outcome]) if paired else None
        if any(math.isfinite(other["ode"][outcome]) for other in arms.values()):
            row["ODE"] = arm["ode"][outcome]
            row[f"ODE {heading}"] = (0 - gap if averts else gap) if paired else None
        rows[name] = row
    frame = pd.DataFrame.from_dict(rows, "index").rename_axis("arm")
    caption = (
        "Each difference is from the first arm, with a paired 95% interval. The ODE is "
        "deterministic, so its outbreak never dies out by chance."
    ) * averts
    if outcome in titles:
        return Table(outcome, titles[outcome], frame, caption, rows=len(arms))
    if outcome.startswith(MOVED):
        name, title = "moved", f"People moved by {outcome.removeprefix(MOVED)}"
    else:
        name, title = "events", f"Events of {outcome}"
    kin = [key for key in next(iter(arms.values()))["mean"] if key not in titles]
    before = [key.startswith(MOVED) == (name == "moved") for key in kin[: kin.index(outcome)]]
    return Table(f"{name}_{sum(before) + 1}", title, frame, rows=len(arms))


def _pairing(comparison: Comparison, arms: dict[str, Any]) -> Table:
    first, *others = comparison.runs.values()
    count, rows = len(first.replicates), {}
    for (name, arm), runs in zip(list(arms.items())[1:], others, strict=True):
        saving: Estimate = arm["saving"]
        rows[name] = {
            "same infections": int((runs.final_size == first.final_size).sum()),
            "worth": saving if math.isfinite(saving.value) else None,
            "runs saved": round(2 * count * (saving.value - 1))
            if saving.value < math.inf
            else None,
        }
    caption = (
        f"Of the {count:,} replicates, those with the same infections as in the first arm; how "
        "many independent pairs of runs each is worth for the infections averted; and about how "
        "many more runs the two arms would need in all for that precision without pairing."
    )
    frame = pd.DataFrame.from_dict(rows, "index", object).rename_axis("arm")
    return Table("pairing", "What the pairing saves", frame, caption, rows=len(arms))


def _bulk(comparison: Comparison, outcomes: list[str]) -> Iterator[Table]:
    """Yield every run's outcomes, for a folder."""

    def pieces() -> Iterator[pd.DataFrame]:
        for name, runs in comparison.runs.items():
            frame = runs.outcomes()
            frame.insert(0, "arm", name)
            frame.attrs = comparison.provenance
            extra = [key for key in outcomes if key not in (*frame, "infections")]
            yield frame.assign(**{key: comparison.values(name, key) for key in extra})

    rows = comparison.provenance["replicates"] * len(comparison.runs)
    formats = ("csv", "parquet") if rows <= SPREADSHEET_ROWS else ("parquet",)
    yield Table("outcomes", "outcomes", pd.DataFrame(), show=False, formats=formats, pieces=pieces)


def _files(comparison: Comparison) -> Iterator[tuple[str, Callable[[Path], object]]]:
    """Yield each arm's scenario and runs, under its position: its name may be no file's."""
    for position, runs in enumerate(comparison.runs.values(), 1):
        yield f"arm-{position}.toml", partial(_write_scenario, runs.scenario)
        if isinstance(runs, Runs):
            yield f"arm-{position}.npz", runs.save


def _write_scenario(scenario: Any, path: Path) -> None:
    path.write_text(scenario.to_toml(), encoding="utf-8")


def _notes(comparison: Comparison) -> Iterator[str]:
    yield from species_notes(comparison.scenario)
    yield from comparison.ode_notes
    for name, runs in comparison.runs.items():
        own = (note for note in runs.scenario.notes if note not in comparison.scenario.notes)
        yield from (f"In {quoted(name)}: {note}" for note in own)
        if not isinstance(runs, Runs):
            yield "The trajectories were too large to keep, so only each run's outcomes are saved."
