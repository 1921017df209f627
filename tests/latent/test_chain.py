"""The passes over a chain, against a sum over every path."""

import itertools

import pytest
import torch

from torchope.latent.chain import response, smooth


def random_steps(rows, levels=3):
    return torch.rand(rows, levels, levels, generator=torch.Generator().manual_seed(rows)).double()


def every_path(steps):
    rows, levels = steps.shape[:2]
    pairs = torch.zeros_like(steps)
    for path in itertools.product(range(levels), repeat=rows + 1):
        places = torch.arange(rows), torch.tensor(path[:-1]), torch.tensor(path[1:])
        pairs[places] += steps[places].prod() / levels
    return pairs / pairs[0].sum(), pairs[0].sum()


@pytest.mark.parametrize("rows", [1, 2, 3, 5])
def test_smoothing_sums_over_every_path(rows):
    steps = random_steps(rows)
    (pairs, likelihoods), (plain, whole) = smooth(steps), every_path(steps)
    torch.testing.assert_close(pairs, plain)
    torch.testing.assert_close(likelihoods.prod(), whole)


def test_the_response_is_the_slope_of_the_posterior():
    steps, change = random_steps(4, 2), random_steps(5, 2)[:4]
    up, down = (every_path(steps * (nudge * change).exp())[0] for nudge in (1e-5, -1e-5))
    torch.testing.assert_close(response(smooth(steps)[0], change), (up - down) / 2e-5, atol=1e-5, rtol=0)


def test_a_long_trait_does_not_underflow():
    steps = torch.diag(torch.tensor([1e-3, 2e-3]).double()).repeat(5_000, 1, 1)
    pairs, likelihoods = smooth(steps)
    assert pairs[:, 1, 1].min() == pytest.approx(1) and likelihoods[-1] == pytest.approx(2e-3)
