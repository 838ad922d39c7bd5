"""Put the parts together, saying why any was left out."""

from collections.abc import Callable
from functools import partial

from abm.errors import unknown
from experiments.findings.extinction import later
from experiments.findings.extinction.early import early
from experiments.findings.extinction.request import Part, Request
from experiments.report import Report, Status
from experiments.waiting import progress
from odecheck.scope import require_infection

PARTS: dict[str, tuple[str, Callable[[Request], Part]]] = {
    "early": ("Early extinction", early),
    "times": ("Time to extinction", later.times),
    "trough": ("Trough fade-out", later.trough),
    "local": ("Fade-outs by city", later.local),
    "exact": ("Exact answers", later.exact),
    "persistence": ("Long persistence", later.persistence),
    "rare": ("Rare extinction", later.rare),
}


def extinction_report(request: Request) -> Report:
    """Run the parts that were asked for, which must apply, or else all that apply."""
    require_infection(request.scenario)
    for name in request.only:
        if name not in PARTS:
            raise unknown("part", name, PARTS)
    parts: list[Part] = []
    left_out: list[str] = []
    for name, (title, build) in PARTS.items():
        with progress(title):
            if name in request.only:
                parts.append(build(request))
            elif not request.only:
                parts.append(request.attempt(partial(build, request), left_out, title) or Part())
    tables = [table for part in parts for table in part.tables]
    unanswered = "See the tables." if tables else "No method applies; the notes say why."
    notes = dict.fromkeys(note for part in parts for note in part.notes)
    approximate = request.method != "exact"
    return Report(
        title="Extinction" + " (approximate runs)" * approximate,
        finding=" ".join(part.finding for part in parts if part.finding) or unanswered,
        tables=tables,
        figures=[figure for part in parts for figure in part.figures],
        notes=[*notes, *_merged(left_out)],
        data={"method": request.method, "approximate": approximate}
        | {key: value for part in parts for key, value in part.data.items()},
        scenario=request.scenario,
        seed=request.seed,
        status=Status.OK if tables else Status.INCONCLUSIVE,
    )


def _merged(left_out: list[str]) -> list[str]:
    """Give each reason once, after all the parts that it stopped."""
    titles: dict[str, list[str]] = {}
    for note in left_out:
        title, _, reason = note.partition(" left out: ")
        titles.setdefault(reason, []).append(title)
    return [f"{', '.join(names).capitalize()} left out: {why}" for why, names in titles.items()]
