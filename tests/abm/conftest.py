import pytest

from abm.engine import periods


@pytest.fixture(params=["lanes", "tree"])
def kernel(request, monkeypatch):
    """Run a test of a small model on each exact kernel."""
    fits = periods.fits

    def choose(channels):
        assert fits(channels)
        return request.param == "lanes"

    monkeypatch.setattr(periods, "fits", choose)
    return request.param
