"""A paper's numbers beside the computed ones."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from decimal import Decimal

import pandas as pd

from experiments.report import Figure, Report, Status, Table

AGREES, DIFFERS, NEW = "agrees", "differs", "not in the paper"
UNEXPLAINED = "No reason is known. This may be a fault in Fadeout."


@dataclass(frozen=True)
class Number:
    """A `computed` value, and what the `paper` prints for it, if anything.

    They agree if the one rounds to the other. Where the paper gives words, or the comparison
    needs a tolerance, `holds` says whether they agree. `reason` explains a known difference.
    """

    quantity: str
    computed: float
    paper: str = ""
    reason: str = ""
    holds: bool | None = None

    @property
    def verdict(self) -> str:
        """One of `AGREES`, `DIFFERS` and `NEW`."""
        if not self.paper:
            return NEW
        if self.holds is not None:
            return AGREES if self.holds else DIFFERS
        last_digit = 10.0 ** int(Decimal(self.paper).as_tuple().exponent)
        return AGREES if abs(self.computed - float(self.paper)) <= last_digit / 2 else DIFFERS

    @property
    def why(self) -> str:
        """The reason for a difference, or the remark on a number that is not in the paper."""
        return {AGREES: "", DIFFERS: self.reason or UNEXPLAINED, NEW: self.reason}[self.verdict]


def several(
    quantity: str,
    parts: Iterable[object],
    computed: Iterable[float],
    paper: Sequence[str] = (),
    reason: str = "",
) -> list[Number]:
    """Return a number for each of `parts`, whose name replaces the `{}` in `quantity`."""
    return [
        Number(quantity.format(part), float(value), paper[position] if paper else "", reason)
        for position, (part, value) in enumerate(zip(parts, computed, strict=True))
    ]


def paper_report(
    name: str,
    title: str,
    numbers: Sequence[Number],
    figures: Sequence[Figure],
    seed: int,
    tables: Sequence[Table] = (),
) -> Report:
    """Return the report on a paper. It fails if a number differs for no known reason."""
    reasons = list(dict.fromkeys(number.why for number in numbers if number.why))
    whole = pd.DataFrame(
        asdict(number) | {"verdict": number.verdict, "reason": number.why} for number in numbers
    )[["quantity", "paper", "computed", "verdict", "reason"]]
    shown = whole.assign(
        computed=[f"{number.computed:.7g}" for number in numbers],
        reason=[f"[{reasons.index(why) + 1}]" if why else "" for why in whole["reason"]],
    )
    caption = "\n".join(f"[{mark}] {reason}" for mark, reason in enumerate(reasons, 1))
    count = whole["verdict"].tolist().count
    failed = UNEXPLAINED in reasons
    return Report(
        title=title,
        finding=f"{title}: {count(AGREES)} numbers agree, {count(DIFFERS)} differ"
        f"{', NOT all' * failed} for a known reason, and {count(NEW)} are not in the paper.",
        tables=[
            Table(name, title, shown, caption, rows=len(numbers), formats=()),
            Table(f"{name}-numbers", title, whole, show=False),
            *tables,
        ],
        figures=figures,
        data={name: whole},
        seed=seed,
        status=Status.FAILED if failed else Status.OK,
    )
