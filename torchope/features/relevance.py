"""A bandwidth for each coordinate of the state, chosen from the logs.

A kernel regression predicts the reward, the action and the relevant part of the next state. Each coordinate
is then weighed by the regression's mean squared slope along it, and the regression is run again: the
recursive feature machine of Radhakrishnan et al. (2024), cut to its diagonal.
"""

import torch
from torch import Tensor

from torchope.features.grouping import subsample
from torchope.features.kernels import REACH, gaussian, nystrom
from torchope.features.regressions import ridge
from torchope.features.transitions import Transitions

ROWS = 8_000
ROUNDS = 5
ONWARD = 0.3  # how much predicting the next state counts, beside the reward


def relevance(data: Transitions, points: Tensor, centres: Tensor, seed: int) -> Tensor:
    data = data.take(subsample(len(data), ROWS, seed, points.device))
    here, there = points[data.state].double(), points[data.next_state].double()
    reward = (data.reward - data.reward.mean()) / data.reward.std().clamp_min(1e-300)
    choice = data.action_terms * (1 if data.terms is None else data.terms.variances.sqrt() / 2)
    ending = data.terminal.double() / data.terminal.double().std().clamp_min(0.1)
    direct = torch.cat([reward[:, None].clamp(-5, 5), choice, ending[:, None]], 1)
    variance = here.var(0)
    # A slow column mostly predicts itself, which would hide what moves it.
    before, after = here - here.mean(0), there - there.mean(0)
    moved = after - before * (before * after).mean(0) / variance.clamp_min(1e-12)
    moved = moved * data.arrived[:, None] / moved.std(0).clamp_min(1e-3) * variance.sqrt()
    share = _shares(torch.ones_like(variance), variance)
    for done in range(ROUNDS):
        # At first nothing is known to be relevant, and every idle column would seem to predict itself.
        targets = torch.cat([direct, ONWARD * moved.clamp(-5, 5) * share.sqrt()], 1) if done > 1 else direct
        slopes = _squared_slopes(here, REACH * share.sqrt(), centres.double(), targets - targets.mean(0))
        share = _shares(slopes + 1e-3 * slopes.max() + 1e-12, variance)
    return REACH * share.sqrt()


def _shares(weights: Tensor, variance: Tensor) -> Tensor:
    return weights / (weights @ variance).clamp_min(1e-3 * weights.max())


def _squared_slopes(points: Tensor, scale: Tensor, centres: Tensor, targets: Tensor) -> Tensor:
    whitening = nystrom(points, scale, centres).whitening
    kernel = gaussian(points * scale, centres * scale)
    weights = whitening @ ridge(kernel @ whitening, targets, penalty=3.0)
    # Only the leading directions of the targets matter, however many there are.
    directions = torch.linalg.svd(kernel @ weights, full_matrices=False).Vh[:6]
    slopes, ends = torch.zeros_like(scale), torch.nn.functional.pad(centres, (0, 1), value=1.0)
    for column in directions @ weights.T:
        pull = kernel @ (column[:, None] * ends)
        slopes += (pull[:, :-1] - pull[:, -1:] * points).square().mean(0)
    return slopes * scale**4
