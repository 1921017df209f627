"""The chance p that a row was picked for labelling, given what it shows."""

import torch
from torch import Tensor

from torchope.features.encoding import standardised
from torchope.features.grouping import subsample
from torchope.features.kernels import Features
from torchope.features.transitions import Transitions
from torchope.latent.columns.plan import Plan
from torchope.latent.columns.readings import as_numbers
from torchope.latent.columns.summaries import MOST_TERMS, contrasts, outer, state_terms

PENALTIES = (100.0, 3.0)
LEAST_SHARE = 0.1  # of the mean chance
SAMPLE, ROUNDS = 40_000, 8


def shown(plan: Plan, data: Transitions, features: Features, belief: Tensor) -> Tensor:
    """What each row shows, [n, terms]. `belief` sums up its posterior without the label."""
    proxies = [as_numbers(proxy, data, features)[:, :4].float() for proxy in plan.proxies]
    graded = [data.reward, *(own[:, 0] for own in proxies[:3])]
    # Rows are often picked for lying beyond a round threshold.
    steps = [(own[:, None] > own[:SAMPLE].sort().values[_places(own)]).float() for own in graded]
    action, states = contrasts(data.actions).to(belief)[data.action], state_terms(data, features)
    leading = standardised(torch.cat([belief[:, :1], steps[0][:, 2:3], states[:, :1]], 1))
    crossed = outer(action, leading)
    parts = [belief, action, states, data.terminal[:, None], crossed, *steps, *proxies[:MOST_TERMS]]
    parts += [data.weight.log()[:, None]] * bool(data.weight.min() < data.weight.max())
    return standardised(torch.cat(parts, 1).float())


def picking_chance(terms: Tensor, picked: Tensor, stretch: Tensor) -> Tensor:
    """A logistic regression if that clearly predicts other stretches better, and else one for all rows."""
    rows = subsample(len(terms), SAMPLE, 0, terms.device)
    design, flags, odd = _with_ones(terms[rows]), picked[rows].double(), stretch[rows] % 2 == 1
    share = picked.double().mean()
    flat = torch.nn.functional.logsigmoid((2 * flags - 1) * share.logit())
    chance, best = share.expand(len(terms)), 0.0
    for penalty in PENALTIES:
        logits = torch.empty_like(flags)
        for half in (odd, ~odd):
            logits[half] = design[half] @ _logistic(design[~half], flags[~half], penalty)
        gain = torch.bincount(stretch[rows], torch.nn.functional.logsigmoid((2 * flags - 1) * logits) - flat)
        if gain.sum() > max(best, gain.norm()):
            weights = _logistic(design, flags, penalty)
            chance, best = (terms @ weights[1:].float() + weights[0]).double().sigmoid(), float(gain.sum())
    return chance.clamp_min(LEAST_SHARE * share)


def _places(values: Tensor) -> list[int]:
    return [int(share * min(len(values), SAMPLE)) for share in (0.1, 0.25, 0.5, 0.75, 0.9)]


def _with_ones(terms: Tensor) -> Tensor:
    return torch.nn.functional.pad(terms.double(), (1, 0), value=1.0)


def _logistic(design: Tensor, flags: Tensor, penalty: float) -> Tensor:
    """By Newton's method, with short steps. The constant goes almost free."""
    weights, prior = design.new_zeros(design.shape[1]), design.new_full(design.shape[1:], penalty)
    weights[0], prior[0] = flags.mean().nan_to_num(0.5).logit(1e-6), 1e-3
    for _ in range(ROUNDS):
        chance = (design @ weights).sigmoid()
        curvature = (design.T * (chance * (1 - chance))) @ design + torch.diag(prior)
        step = torch.linalg.solve(curvature, design.T @ (flags - chance) - prior * weights)
        weights += step / step.abs().max().clamp_min(1)
        if step.abs().max() < 1e-2:
            break
    return weights
