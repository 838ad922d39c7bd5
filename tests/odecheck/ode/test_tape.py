"""The quick way to a small model's rates gives what the formulas give."""

import numpy as np
import pytest

import abm
from abm.scenario.files import shipped
from odecheck.ode.meanfield import MeanField
from tests.models import generate


@pytest.mark.parametrize("model", [*range(12), *shipped()])
def test_the_tape_agrees_with_the_formulas(model):
    scenario = (
        abm.load(model) if isinstance(model, str) else abm.Scenario.from_dict(generate(model))
    )
    field, rng = MeanField(scenario), np.random.default_rng(0)
    field = field.weighted(rng.choice([0, 1, 1, 2.5], len(field.source)))
    for filled in (1, 0.5):
        x = rng.uniform(1, 50, field.size) * (rng.random(field.size) < filled)
        np.testing.assert_allclose(field.rates(x, 3.0), field.rates(x[None], 3.0)[0], rtol=1e-13)
        whole = field.jacobian(x, 3.0).toarray()
        assert field.dense_jacobian(x, 3.0) == pytest.approx(whole, abs=1e-12 * abs(whole).max())
