"""Tell the rows of a table that add up other rows."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

_WORD = r"(?:grand |sub-? ?)?(?:totals?|sum|summe|gesamt|insgesamt|totale|totaal)"
_ALL = (
    r"all(?: (?:the )?(?:\w+ies|towns|regions|areas|places|states|districts|provinces|locations"
    r"|departments|origins|destinations|dates|days|weeks|months|years|cases))?"
    r"|overall|combined|ensemble|toplam|razem|итого|всего|合计|总计|合計"
)
TOTAL = re.compile(rf"{_WORD}:?", re.I)
_SAYS_TOTAL = re.compile(
    rf"\W*(?:{_ALL})\W*|(?:.*\W)?(?!sum\b){_WORD}(?:\W.*)?|sum(?: of .*)?", re.I
)
_FEW, _SMALL = 5, 10  # rows; among more, some subset adds up to almost any number
_BY_CHANCE = 0.1  # the most false matches to expect in a table


def says_total(name: str) -> bool:
    """Say whether a label, such as `All cities` or `North, total`, calls its row a total."""
    return bool(_SAYS_TOTAL.fullmatch(name))


def sums(names: Sequence[str], counts: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield each row that is the sum of two or more others, and how many it adds up.

    These are all the others, a run just above or below it or, in a small table, any. A row that
    says it is a total is never a part, and may be off by the rounding of its parts.
    """
    named = np.array([says_total(name) for name in names], dtype=bool)
    parts = np.flatnonzero(~named & (counts > 0))
    if len(parts) < 2:
        return
    values = counts[parts]
    running = np.append(0, values.cumsum())
    step = float(np.gcd.reduce(np.minimum(values, 1e15).astype(np.int64))) or 1.0
    # Round numbers match by chance, so the more ways there are to add up, the less a match shows.
    chance, small = step / values.mean(), len(parts) <= _SMALL
    runs = small or 2 * len(parts) * chance < _BY_CHANCE
    subsets = small and (len(parts) <= _FEW or 2 ** len(parts) * chance < _BY_CHANCE)
    for row in np.flatnonzero(counts > 0).tolist():
        count, slack = counts[row], 1e-3 * counts[row] * named[row]
        above, below = parts.searchsorted(row), parts.searchsorted(row, "right")
        sizes: list[int] = []
        if abs(running[-1] - count * (1 + below - above)) <= slack:
            sizes.append(len(parts) - int(below - above))
        if runs or named[row]:
            for edge, end in ((above, running[above] - count), (below, running[below] + count)):
                reached = running.searchsorted(end - slack)
                if reached < len(running) and running[reached] <= end + slack:
                    sizes.append(int(abs(reached - edge)))
        if subsets or (small and named[row]):
            others = counts[parts[parts != row]].tolist()
            sizes += [
                size
                for size in range(2, len(others) + 1)
                if count in map(sum, itertools.combinations(others, size))
            ]
        if max(sizes, default=0) > 1:
            yield row, max(sizes)
