import pytest

import abm
from experiments.sweeps import schedule


@pytest.fixture
def computed(monkeypatch):
    """The chunks that sweeps on threads compute, as they do so."""
    chunks, compute = [], schedule.compute

    def recording(study, task):
        chunks.append(task.chunk)
        return compute(study, task)

    monkeypatch.setattr(schedule, "compute", recording)
    return chunks


@pytest.fixture
def small():
    return abm.load("sir").with_values({"population": 60, "initial.I": 2})
