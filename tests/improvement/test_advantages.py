"""The slopes against differences of the value itself, and their errors against the textbook's."""

from dataclasses import replace

import pytest
import torch

import torchope
from torchope.improvement.advantages import standard_errors
from torchope.model.improving.guide import Guide
from torchope.worlds import make


def guide_of(world, **settings):
    logs = world.simulate(0)
    model = torchope.fit(logs, latent=world.oracle(logs), ratio="kernel", **settings)
    return Guide(model._fitted, model._settings)


@pytest.mark.parametrize("objective", ["average", "episode", "discounted", "horizon"])
@pytest.mark.parametrize("form", [{}, {"lasts": 0.8, "follows_dose": 1.0}, {"follows_state": 2.0}])
def test_the_slopes_are_those_of_the_estimated_value(objective, form):
    world = make("clinic", trajectories=1500, discharge=0.2, **form)
    settings = {"discounted": {"gamma": 0.8}, "horizon": {"horizon": 2}}.get(objective, {})
    guide = guide_of(world, objective=objective, **settings)
    size, turn = len(guide.situations), torch.tensor([-1.0, 0, 1]).double()
    policy = torch.full((size, 3), 1 / 3).double()
    slopes = guide.slopes(policy)
    steps = 1e-4 * torch.eye(size)[:, :, None] * turn
    wanted = [(guide.value(policy + step) - guide.value(policy - step)) / 2e-4 for step in steps]
    found = slopes.visits * (slopes.advantages[0] @ turn)
    assert found.tolist() == pytest.approx(wanted, abs=0.08 * max(wanted))


def test_errors_are_those_of_each_levels_mean_and_grow_as_beliefs_blur():
    fitted = guide_of(make("clinic", trajectories=200)).fitted
    data, sure = fitted.data, fitted.posterior
    shares, squares = sure.prior.expand(8, -1), torch.full((len(data),), 4.0).double()
    errors = standard_errors(data, sure, fitted.features, shares, squares)
    rows = sure.full[(data.state == 3) & (data.action == 0)].sum(0)
    assert errors[3, 0] == pytest.approx(float(2 * (sure.prior**2 / rows).sum().sqrt()), rel=1e-3)
    usual = torch.nn.functional.normalize(sure.prior * sure.behaviour[data.state, :, data.action], 1)
    vague = replace(sure, blind=usual.lerp(sure.blind, 0.1))
    assert standard_errors(data, vague, fitted.features, shares, squares)[3, 0] > 3 * errors[3, 0]
