import pandas as pd
import pytest

import abm
from abm.results import pieces


@pytest.mark.parametrize("rows", [1, 30, 200, 10**6])
@pytest.mark.parametrize("stop", [False, True])
def test_the_pieces_join_to_the_whole_tables(rows, stop, monkeypatch):
    monkeypatch.setattr(pieces, "ROWS", rows)
    scenario = abm.load("two-cities").with_values({"A.initial.I": 2})
    runs = abm.simulate(scenario, 5, 1, range(0, 70, 10), stop_at_extinction=stop)
    whole = {"summary": runs.summary(), "outcomes": runs.outcomes(), "counts": runs.to_frame()}
    whole["incidence"] = runs.incidence_frame()
    whole["counts_by_residence"] = runs.to_frame("residence")
    for name, table in pieces.long_tables(runs).items():
        parts = list(table.pieces())
        pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), whole[name])
        assert table.rows == len(whole[name]) and parts[-1].attrs == whole[name].attrs
        assert max(map(len, parts)) <= max(rows, 2 * len(scenario.transitions), 8)
