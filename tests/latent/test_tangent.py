"""The latent model's scores and influences against autograd."""

import pytest
import torch

from torchope.latent.information import conjugate_gradients
from torchope.latent.likelihood import log_joint, log_views
from torchope.latent.tangent import Tangent


@pytest.fixture(params=["learned", "measured"])
def model(request):
    return request.getfixturevalue(request.param)._fitted.confounder.learned


def joint_of(model, rows):
    return log_joint(log_views(model.network(model.network.inputs(rows)), rows))


def gradient_of(figure, tangent):
    weights = [term.weight for _, term in tangent.heads.terms]
    return torch.cat([part.flatten() for part in torch.autograd.grad(figure, weights, retain_graph=True)])


def test_a_rows_score_is_the_gradient_of_its_log_likelihood(model):
    tangent = model.tangent
    scores = tangent.heads.by_row(tangent.sample[0].inputs, tangent.scores[0])[:8]
    plain = [gradient_of(row, tangent) for row in joint_of(model, model.rows.take(slice(8))).logsumexp(0)]
    torch.testing.assert_close(scores, torch.stack(plain), atol=1e-4, rtol=1e-3)


def test_the_heads_map_and_its_adjoint_agree_with_the_rows(model):
    heads, inputs, scores = model.tangent.heads, model.tangent.sample[0].inputs, model.tangent.scores[0]
    direction = torch.randn(len(heads.precision), generator=torch.Generator().manual_seed(0))
    by_row = heads.by_row(inputs, scores)
    moved = (heads.apply(inputs, direction) * scores).sum(1)
    torch.testing.assert_close(moved, by_row @ direction, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(heads.collect(inputs, scores), by_row.sum(0), atol=1e-2, rtol=1e-3)


def test_an_influence_is_the_score_times_the_solved_gradient_of_the_figure(model):
    tangent = Tangent(model.network, model.rows, model.index, model.seed)
    stakes = torch.randn(len(model.index), 2, generator=torch.Generator().manual_seed(0)).double()
    figure = (joint_of(model, model.rows).softmax(0).T[model.index] * stakes).sum(1).mean()
    # Without the solve, the influence lays the gradient bare.
    tangent.solve = lambda gradient, _: gradient
    plain = tangent.heads.by_row(tangent.sample[0].inputs, tangent.scores[0]) @ gradient_of(figure, tangent)
    found = tangent.influence(stakes, 1.0)
    assert (found - plain[model.index]).norm() < 1e-3 * plain.norm()


def test_a_rows_influence_on_the_share_of_a_level_is_what_its_posterior_hides(learned, clinic):
    """For the share of a level, the efficient influence inverts the blur, so it is unbiased for U."""
    model, full = learned._fitted.confounder.learned, learned._posterior.full
    stakes = full.new_tensor([1.0, 0.0]).expand_as(full)
    whole = full[:, 0] + model.tangent.influence(stakes, 0.25)
    u = torch.tensor(clinic.frame().u.to_numpy()) == 1
    plain, corrected = ((own[u].mean() - own[~u].mean()).abs() for own in (full[:, 0], whole))
    assert abs(corrected - 1) < abs(plain - 1) / 2


def test_conjugate_gradients_match_a_direct_solve():
    design = torch.randn(60, 20, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    matrix, goal = design.T @ design, design[0]
    found = conjugate_gradients(matrix.__matmul__, goal, matrix.diagonal(), 100, 0.0)
    torch.testing.assert_close(found, torch.linalg.solve(matrix, goal), atol=1e-4, rtol=0)
