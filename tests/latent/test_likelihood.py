"""The likelihood against plain code, and the posteriors that follow from it."""

import itertools

import pytest
import torch
from torch.distributions import Categorical, MixtureSameFamily, Normal

from torchope.latent.columns.observed import Observed
from torchope.latent.likelihood import log_density, log_emissions, log_joint, negative_log_likelihood
from torchope.latent.signed import signed_posterior

NAN = torch.nan


def normals(*shapes):
    generator = torch.Generator().manual_seed(0)
    return [0.5 * torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes]


def plain_density(location, log_scale, noise, value):
    weight, centre, log_width = noise.view(3, 3)
    centre = centre + torch.tensor([-0.6, 0.0, 0.6])
    parts = Normal(location + log_scale.exp() * centre, (log_scale + log_width).exp())
    return MixtureSameFamily(Categorical(logits=weight), parts).log_prob(value).exp()


def test_the_likelihood_is_the_product_of_its_factors():
    prior, proxy, action, next_state, reward, noise = normals(
        (2, 1, 1), (2, 3, 1), (2, 2, 4), (2, 3, 4), (2, 2, 4), (1, 9, 1)
    )
    natural = {"prior": prior.log_softmax(0), "proxy": proxy, "action": action, "next_state": next_state}
    natural |= {"reward": reward, "reward_noise": noise}
    columns = {
        "state": [0, 1, 2, 3],
        "label": [-1, 1, -1, 0],
        "proxy.choices": [[2, -1, 0, 1]],
        "action.choices": [[0, 1, 1, 0]],
        "next_state.choices": [[1, 2, 0, 0]],
        "successors": [2, 3, 1, 3],
        "reward.values": [[0.5, -1.0, NAN, 2.0]],
    }
    layout = {"proxy": ((3,), 0), "action": ((2,), 0), "next_state": ((3,), 0), "reward": ((), 1)}
    rows = Observed(layout, {name: torch.tensor(column) for name, column in columns.items()})
    plain = torch.zeros(2, 4, dtype=torch.float64)
    for u, i in itertools.product(range(2), range(4)):
        chance = prior.flatten().softmax(0)[u] * (columns["label"][i] in (-1, u))
        if (reading := columns["proxy.choices"][0][i]) >= 0:
            chance *= proxy[u, :, 0].softmax(0)[reading]
        chance *= action[u, :, i].softmax(0)[columns["action.choices"][0][i]]
        chance *= next_state[u, : columns["successors"][i], i].softmax(0)[columns["next_state.choices"][0][i]]
        if not (value := rows["reward.values"][0, i].double()).isnan():
            chance *= plain_density(*reward[u, :, i], noise, value)
        plain[u, i] = chance
    joint, count = log_joint(log_emissions(natural, rows)), plain.new_tensor([1, 3, 2, 1])
    torch.testing.assert_close(joint.exp(), plain, atol=0, rtol=1e-6)
    torch.testing.assert_close(negative_log_likelihood(joint, count), -plain.sum(0).log() @ count)


def test_a_lost_row_made_any_move_that_goes_on_and_a_censored_one_any_at_all():
    prior, next_state = normals((2, 1, 1), (2, 4, 3))
    # The third of three successors is the ending. The rows show the second, going on, and nothing.
    columns = {"state": [0, 0, 0], "successors": [3, 3, 3], "possible_choices": [0b010, 0b011, -1]}
    rows = Observed({"next_state": ((4,), 0)}, {name: torch.tensor(at) for name, at in columns.items()})
    chances = next_state[:, :3].softmax(1)
    plain = torch.stack([chances[:, 1, 0], 1 - chances[:, 2, 1], torch.ones(2).double()], 1)
    joint = log_joint(log_emissions({"prior": prior.log_softmax(0), "next_state": next_state}, rows))
    torch.testing.assert_close(joint.exp(), prior.softmax(0)[:, 0] * plain)


@pytest.mark.parametrize("log_scale", [-9.0, -1.0, 0.5])
def test_a_density_integrates_to_one(log_scale):
    location, noise = normals((2, 2, 1), (1, 18, 1))
    values = torch.linspace(-40, 40, 40_001, dtype=torch.float64)
    density = log_density(location, torch.full_like(location, log_scale), noise, values.expand(2, -1)).exp()
    torch.testing.assert_close(torch.trapezoid(density, values), torch.ones(2, 2).double())


@pytest.mark.parametrize("levels, rows", [(1, 1), (2, 5)])
def test_a_densitys_gradient_is_its_slope(levels, rows):
    *natural, values = normals((2, 2, 5), (2, 2, 1), (levels, 18, rows), (2, 5))
    values[0, 3] = NAN
    assert torch.autograd.gradcheck(log_density, (*(own.requires_grad_() for own in natural), values))


def test_the_signed_posterior_is_unbiased_at_every_level_where_the_posterior_is_not():
    reading = torch.tensor([[0.7, 0.1, 0.1, 0.1], [0.1, 0.6, 0.1, 0.2], [0.05, 0.1, 0.8, 0.05]]).double()
    joint = reading.T * torch.tensor([0.5, 0.3, 0.2])
    belief, identity = joint / joint.sum(1, keepdim=True), torch.eye(3).double()
    assert (reading @ signed_posterior(reading.log(), joint.sum(1)) - identity).abs().max() < 2e-3
    assert (reading @ belief - identity).abs().max() > 0.3


def test_a_proxy_that_tells_nothing_is_not_inverted():
    belief = torch.full((4, 2), 0.5).double()
    torch.testing.assert_close(signed_posterior(belief.T.log(), torch.ones(4)), belief)


def test_the_blind_posterior_does_not_read_the_reward(learned, clinic, inside):
    keys = ["state", "action", "next_state", "proxy_a", "proxy_b"]
    posterior = inside.fitted(learned).posterior
    frame = clinic.frame().assign(blind=posterior.blind[:, 0].numpy(), full=posterior.full[:, 0].numpy())
    spread = frame.groupby(keys)[["blind", "full"]].std().max()
    assert spread.blind < 1e-6 and spread.full > 0.1


def test_the_confounder_and_the_behaviour_policy_are_recovered(learned, clinic, inside):
    posterior, u = inside.fitted(learned).posterior, torch.tensor(clinic.frame().u.to_numpy())
    order = posterior.behaviour[0, :, 1].argsort()
    assert (posterior.full[:, order].argmax(1) == u).double().mean() > 0.97
    assert (posterior.behaviour[:, order, 1] - torch.tensor([0.2, 0.8])).abs().max() < 0.07


def test_terms_summed_by_state_are_those_summed_by_row(clinic, inside):
    frame = clinic.frame(20).drop(columns="next_state").rename(columns={"state": "state_a"})
    model = inside.fitted(
        clinic.fit(frame.assign(state_b=frame.step % 2), latent_steps=10)
    ).confounder.learned
    many, few = (model.network(model.rows.take(slice(rows)))["action"] for rows in (50, 3))
    torch.testing.assert_close(many[..., :3], few)
