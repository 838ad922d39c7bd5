"""The arrays of the tree kernel."""

from dataclasses import dataclass, fields, replace

import numpy as np

from abm.engine.bundle import Bundle


def _record(
    reals: str, indices: str, signed: str = "", short: str = "", longs: str = ""
) -> np.dtype:
    kinds = ((reals, "f8"), (longs, "i8"), (indices, "u4"), (signed, "i4"), (short, "i2"))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


# A field named in the plural is where a record's rows start in that array; the next record's
# is where they end, and a last record closes the list.
CITY = _record("", "early late feeds groups tight due")
GROUP = _record("exposed", "factor timed rows cones")
ROW = _record("floor ceiling size", "leaves group")
LEAF = _record("weight", "slot row first count")
SLOT = _record("", "one other city links members")
BOX = _record("low high", "risky")  # risky: the term may be undefined somewhere in the box
LINK = _record("weight", "term city")
FEED = _record("last", "term links timed")
# A path takes from three places of `values` and adds to three: a slot and two headcounts.
PATH = _record("", "source from_one from_other target to_one to_other", "tally", "infected cases")
# A candidate. It lies `within` a `place`, which is a node and at last a leaf, and `share` picks
# its channel there. It is surely kept if its slot holds more than `least`.
DRAW = _record("wait share within least", "place slot channel")
CLOCK = _record(
    "pending closes redraw length wear credit lasting",
    "stale timed found changed",
    longs="position used drawn renewal",
)

FIRST_WINDOW = 0.5
AHEAD = 8  # the candidates that are found at once
KEPT = 2 * AHEAD  # and those whose random numbers are kept

# `values` and `boxes` end with places that belong to no term. A slot in fewer than two headcounts
# adds to idle ones, which spares a branch; there are several, so that additions need not queue.
# A slot with links adds to the alarm, which is never in its box. The last place is NOBODY's.
IDLE = 16
ALARM, SPARE = IDLE, IDLE + 2


@dataclass(frozen=True)
class Tree(Bundle):
    """A model laid out for the kernel, with the state of one run."""

    clock: np.ndarray
    values: np.ndarray  # by term: slots and running sums are up to date, and the rest is scratch
    streams: np.ndarray  # generators side by side
    numbers: np.ndarray  # random ones, three for each candidate
    draws: np.ndarray
    caps: np.ndarray  # by slot; NaN, which no count passes, for one that is in no leaf
    boxes: np.ndarray  # by term: its bounds
    masses: np.ndarray  # how much feeds a running sum, so that with nothing it is exactly 0
    offsets: np.ndarray  # the sum tree over the rows, each at its size times its ceiling
    sizes: np.ndarray  # by leaf: its weight times its slot's cap
    starts: np.ndarray  # by leaf: the sizes before it in its row
    rows: np.ndarray  # the floor and the ceiling bound the factor
    groups: np.ndarray  # the rows of one factor; first, those of every city whose factor is 1
    cities: np.ndarray
    feeds: np.ndarray  # terms that other cities mix with
    # What follows is shared between runs.
    slots: np.ndarray  # `one` and `other` are the headcounts that it is in, unless it has links
    leaves: np.ndarray  # the channels of one slot and one factor
    shares: np.ndarray  # by channel: the share of its leaf's weight that comes before it
    paths: np.ndarray  # by channel
    members: np.ndarray  # the leaves that each slot is in
    links: np.ndarray  # the running sums that a slot or a feed is in
    program: np.ndarray  # each city's terms that follow counts: those kept exact, then the rest
    cones: np.ndarray  # the terms to work out for each group's factor
    table: np.ndarray
    addends: np.ndarray
    series: np.ndarray
    noise: np.ndarray

    def fresh(self) -> "Tree":
        """Return a copy with its own state, for another thread or run."""
        state = [field.name for field in fields(self)[:15]]
        return replace(self, **{name: _aligned(getattr(self, name)) for name in state})


def _aligned(array: np.ndarray) -> np.ndarray:
    """Return a copy that starts on a cache line."""
    room = np.empty(array.nbytes + 64, np.uint8)
    copy = room[-room.ctypes.data % 64 :][: array.nbytes]
    copy[:] = array.view(np.uint8)
    return copy.view(array.dtype)
