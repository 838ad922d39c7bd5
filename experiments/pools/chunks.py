"""Cut replicates into chunks of work, and refuse work that could not be finished."""

import math
from collections.abc import Callable, Iterator

from abm import Scenario, limits
from abm.engine.seeds import whole_number
from abm.methods import require_method

BYTES_A_RUN = 64  # of outcomes
LANES = 16  # the engine runs this many replicates at once, so a smaller chunk saves no time
LARGEST_CHUNK = 65_536
CHUNKS_A_SLOT = 8  # so that the last chunk leaves the other slots idle only briefly


def split(span: range, size: Callable[[], int]) -> Iterator[range]:
    """Cut `span` into chunks, asking their size anew each time, since workers come and go."""
    while span:
        chunk = span[: size()]
        span = span[len(chunk) :]
        yield chunk


def chunk_size(runs: int, slots: int, fewest: int) -> int:
    """Return the whole lanes that cut `runs` into `fewest` chunks, or more for many slots."""
    chunks = max(fewest, CHUNKS_A_SLOT * slots)
    return min(LANES * math.ceil(runs / (chunks * LANES)), LARGEST_CHUNK)


def require_runs(replicates: int, method: str, scenario: Scenario | None) -> None:
    """Refuse runs that every chunk would refuse, or whose outcomes could not be held together."""
    require_method(method, scenario)
    size = BYTES_A_RUN * whole_number(replicates, "replicates", 1)
    limits.require(size, limits.OUTPUT_BYTES, "bytes of outcomes", "Ask for fewer replicates.")
