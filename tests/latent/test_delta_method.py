"""The latent model's scores and influences against autograd."""

import copy

import pytest
import torch

from torchope.features.folds import Clusters
from torchope.latent.likelihood import log_emissions, log_joint
from torchope.latent.uncertainty.information import conjugate_gradients


@pytest.fixture(scope="module")
def chained(clinic):
    links = dict.fromkeys(
        ("lasts", "follows_state", "follows_action", "proxies_sway", "proxies_share_errors"), True
    )
    frame = clinic.frame(60, 6, sticky=0.7, ending=0.1)
    return clinic.fit(frame, levels=2, proxies_read_state=True, **links)


@pytest.fixture(params=["learned", "measured", "chained"])
def model(request):
    return request.getfixturevalue(request.param)._fitted.confounder.learned


def plain_pass(model, tilt=0.0):
    """The log likelihood of the arranged rows, by a loop. `tilt`, [n, K], is added to the log joint."""
    rows = model.arranged[0].take(slice(None))
    natural = model.network(rows)
    joint = log_joint(log_emissions(natural, rows)).T.double() + tilt
    if "steps" not in natural:
        return joint.logsumexp(1) @ rows["count"].double()
    forward = torch.tensor([0.5, 0.5]).log()
    for step, row in zip(natural["steps"], joint, strict=True):
        forward = (forward[:, None] + step).logsumexp(0) + row
    return forward.logsumexp(0)


def test_a_chain_goes_on_for_one_unobserved_row_after_each_that_has_no_successor(chained):
    model = chained._fitted.confounder.learned
    (rows, index), data, last = model.arranged, model.data, ~model.data.follows.roll(-1)
    whole, added = rows.take(slice(None)), index[last] + 1
    assert len(whole) == len(data) + len(added) == len(index.unique()) + len(added)
    for name, column in model.rows.columns.items():
        torch.testing.assert_close(whole[name][..., index], column, equal_nan=True)
        torch.testing.assert_close(rows[name], whole[name], equal_nan=True)
    assert whole["state"][added].equal(data.next_state[last])
    assert whole["entry"][added].long().equal(data.action[last])
    assert not whole["count"][added].any() and (whole["proxy.choices"][:, added] == -1).all()


def test_a_head_is_the_same_by_cell_as_by_row(chained):
    model = chained._fitted.confounder.learned
    network, few = model.network, model.rows.take(slice(3))
    assert 2 * model.rows.cells < len(model.rows)
    for head in network.heads:
        by_cell, by_row = (network.head(head, network.inputs(own)) for own in (model.rows, few))
        torch.testing.assert_close(by_cell[..., :3], by_row)


def gradient_of(figure, network):
    weights = [term.weight for head in network.heads for term in network.terms(head)]
    return torch.cat([part.flatten() for part in torch.autograd.grad(figure, weights)])


def assert_near(found, plain):
    assert (found - plain).norm() < 2e-3 * plain.norm()


def test_the_rows_scores_sum_to_the_gradient_of_the_log_likelihood(model):
    (piece,) = model.delta_method.sample
    found = piece.heads.collect(piece.scores * piece.rows["count"][:, None])
    torch.testing.assert_close(found, gradient_of(plain_pass(model), model.network), atol=2e-3, rtol=1e-3)


def test_the_heads_map_and_its_adjoint_agree_with_the_rows(model):
    heads, scores = model.delta_method.sample[0].heads, model.delta_method.scores[0]
    direction = torch.randn(len(heads.precision), generator=torch.Generator().manual_seed(0))
    by_row = heads.by_row(scores)
    assert_near((heads.apply(direction) * scores).sum(1), by_row @ direction)
    torch.testing.assert_close(heads.collect(scores), by_row.sum(0), atol=1e-2, rtol=1e-3)


def test_the_gradient_of_a_figure_that_is_linear_in_the_posterior(model):
    rows, index = model.arranged
    stakes = torch.randn(len(index), 2, generator=torch.Generator().manual_seed(0)).double()
    tilt = torch.zeros(len(rows), 2, dtype=torch.float64, requires_grad=True)
    (mass,) = torch.autograd.grad(plain_pass(model, tilt), tilt, create_graph=True)
    figure = (mass[index] / rows["count"][index, None] * stakes).sum(1).mean()
    assert_near(model.delta_method.gradient(stakes, None), gradient_of(figure, model.network))


def test_the_gradient_of_a_figure_that_reads_the_next_level(chained):
    model = copy.deepcopy(chained._fitted.confounder.learned)
    generator = torch.Generator().manual_seed(0)
    lever, worth = torch.randn(2, len(model.data), 2, generator=generator).double()
    stakes = lever * (model.posterior().succession @ worth[:, :, None])[..., 0]
    gradient = model.delta_method.gradient(stakes, lever[:, :, None] * worth[:, None])
    direction, figures = gradient / gradient.norm(), []
    for step in (0.01, -0.02):
        for _, term, change in model.network.by_term(direction):
            term.weight.data += step * change
        moved = model.posterior()
        figures.append(torch.einsum("nu,nuv,nv->", moved.full * lever, moved.succession, worth) / len(lever))
    assert float(figures[0] - figures[1]) / 0.02 == pytest.approx(float(gradient.norm()), rel=0.01)


def error_of(model, stakes):
    return model.delta_method.error(stakes, None, 0.0, model.data.weight, Clusters.of(model.data))


def test_a_rows_influence_on_the_share_of_a_level_is_what_its_posterior_hides(learned, clinic):
    """For the share of a level, the efficient influence inverts the blur, so it is unbiased for U."""
    model, full = learned._fitted.confounder.learned, learned._posterior.full
    stakes = full.new_tensor([1.0, 0.0]).expand_as(full)
    whole = full[:, 0] + error_of(model, stakes).influence
    u = torch.tensor(clinic.frame().u.to_numpy()) == 1
    plain, corrected = ((own[u].mean() - own[~u].mean()).abs() for own in (full[:, 0], whole))
    assert abs(corrected - 1) < abs(plain - 1) / 2


def some_stakes(model, seed=0):
    return torch.randn(len(model.data), 2, generator=torch.Generator().manual_seed(seed)).double()


def test_the_observed_curvature_is_the_slope_of_the_plain_gradient(model):
    local, network = model.delta_method, model.network
    gradient, weights = local.gradient(some_stakes(model), None), network.weights().detach()
    direction = local.solve(gradient, 0.0)
    found = local.observed_curvature(direction, float(gradient @ direction))
    assert network.weights().equal(weights)
    step, ends = 0.1 / (local.size * float(gradient @ direction)) ** 0.5, []
    for side in (-1, 1, 0):
        network.assign(weights + side * step * direction)
        ends.append(gradient_of(plain_pass(model), network))
    plain = (ends[0] - ends[1]) / (2 * step * local.size) + local.information.precision * direction
    assert (found - plain).norm() < 0.05 * plain.norm() < (gradient - plain).norm()


def test_the_second_order_and_shrinkage_terms_are_those_of_plain_matrices(learned):
    model = learned._fitted.confounder.learned
    local, stakes, rows = model.delta_method, some_stakes(model), len(model.data)
    scores = local.sample[0].heads.by_row(local.scores[0])[local.index].double()
    information = scores.T @ scores / rows + local.information.precision.diag()
    gradient = local.gradient(stakes, None).double()
    direction = torch.linalg.solve(information, gradient)
    bend = local.observed_curvature(direction.float(), float(gradient @ direction))
    second_order = scores @ torch.linalg.solve(information, information @ direction - bend)
    terms = error_of(model, stakes).terms
    parts = torch.bincount(Clusters.of(model.data).of_row, second_order - second_order.mean()) / rows
    assert (terms["latent second order"] - parts).norm() < 0.02 * parts.norm()
    # What a prior that is centred on zero does to the figure, over weights drawn from it.
    precision = model.network.precision.double()
    drawn = torch.randn(4_000, len(precision), generator=torch.Generator().manual_seed(0)) / precision.sqrt()
    pulls = (drawn * precision) @ direction / rows
    assert float(terms["latent shrinkage"].norm()) == pytest.approx(float(pulls.std()), rel=0.05)


def test_the_step_term_is_what_a_second_step_would_add(measured):
    model = copy.deepcopy(measured._fitted.confounder.learned)
    network, stakes = model.network, some_stakes(model)
    local, weights = model.delta_method, network.weights().detach()
    direction = local.solve(local.gradient(stakes, None), 0.0)
    slope = gradient_of(plain_pass(model), network) / local.size
    step, (influence, terms, _) = local.step_length * local.solve(slope, 0.0), error_of(model, stakes)
    assert float(influence.mean()) == pytest.approx(local.step_length * float(direction @ slope), rel=0.01)
    network.assign(weights + 0.01 * step)
    change = 100 * (gradient_of(plain_pass(model), network) / local.size - slope)
    left = slope + change - local.information.precision * step
    assert float(terms["latent step"]) == pytest.approx(local.step_length * float(direction @ left), rel=0.1)


def test_the_further_terms_subtract_between_figures(learned):
    model = learned._fitted.confounder.learned
    first, second = some_stakes(model, 0), some_stakes(model, 1)
    one, other, apart, nothing = (
        error_of(model, stakes).terms for stakes in (first, second, first - second, 0 * first)
    )
    for name in ("latent second order", "latent shrinkage"):
        assert (one[name] - other[name] - apart[name]).norm() < 0.1 * apart[name].norm()
    assert not any(loadings.any() for loadings in nothing.values())


def test_conjugate_gradients_match_a_direct_solve():
    design = torch.randn(60, 20, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    matrix, goal = design.T @ design, design[0]
    found = conjugate_gradients(
        matrix.__matmul__, goal, lambda residual: residual / matrix.diagonal(), 100, 0.0
    )
    torch.testing.assert_close(found, torch.linalg.solve(matrix, goal), atol=1e-4, rtol=0)
