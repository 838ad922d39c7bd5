import gc
import tracemalloc

import odecheck
from tests.builders import build


def test_solving_again_and_again_keeps_no_work_array():
    cities = {f"c{k}": {"population": 100, "initial": {"I": 1}} for k in range(60)}
    scenario = build("SIR", "I", ["S -> I : 2 * I / N", "I -> R : 1"], cities)
    odecheck.solve(scenario, [0.01])
    tracemalloc.start()
    try:
        odecheck.solve(scenario, [0.01])
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept < 200_000  # the array is 1 MB
