import pytest

from abm.engine import periods
from abm.engine.lanes import shape


@pytest.fixture(params=["lanes", "grouped lanes", "tree"])
def kernel(request, monkeypatch):
    """Run a test of a small model on each exact kernel."""
    fits = periods.fits

    def choose(channels):
        assert fits(channels)
        return request.param != "tree"

    monkeypatch.setattr(periods, "fits", choose)
    if request.param == "grouped lanes":
        monkeypatch.setattr(shape, "MOST_UNGROUPED", 0)
    return request.param
