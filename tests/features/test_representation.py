"""Both representations against one plain regression on their features."""

import numpy as np
import pytest
import torch

from torchope.features import state_features, transitions_of
from torchope.features.folds import Folds
from torchope.worlds import make


@pytest.fixture(params=["ward", "drift"])
def data(request):
    return transitions_of(make(request.param, trajectories=60, horizon=10).simulate(0))


def test_a_regression_is_the_weighted_ridge_on_the_features(data):
    features, weight = state_features(data), 1.0 + data.action.double()
    design, values = features(data.state).numpy(), data.reward[:, None]
    weighted = design.T * weight.numpy()
    plain = design @ np.linalg.solve(
        weighted @ design + 2 * np.eye(features.width), weighted @ values.numpy()
    )
    coefficients = features.regress(data.state, values, weight, penalty=2)
    assert np.allclose(features.apply(coefficients)[data.state], plain)
    assert np.allclose(features.linear(data.state)(coefficients), plain)


def test_the_logging_policy_is_learned_from_the_weighted_rows_alone(data):
    features, held_out = state_features(data), Folds.of(data, seed=0, count=2).of_row == 0
    kept = data.take((~held_out).nonzero()[:, 0])
    weighted = features.behaviour(data, data.without(held_out).weight[:, None], 0)
    torch.testing.assert_close(weighted, features.behaviour(kept, kept.weight[:, None], 0), atol=5e-3, rtol=0)
    assert (weighted - features.behaviour(data, data.weight[:, None], 0)).abs().max() > 0.02
