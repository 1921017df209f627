"""A first guess at each row's level, which guides the first steps of training.

It ties the levels to the labels and proxies, so that a level means the same in every state.
"""

import torch
from torch import Tensor

from torchope.features.encoding import standardised
from torchope.features.regressions import ridge
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.columns.observations import as_numbers, label_levels
from torchope.latent.columns.plan import Plan
from torchope.latent.columns.summaries import predicted
from torchope.latent.support import Graded

CONFIDENCE = 0.8


def first_guess(plan: Plan, data: Transitions, features: Representation, seed: int) -> Tensor:
    """[K, n]. A row of zeros is left out of the first steps."""
    generator = torch.Generator().manual_seed(seed)
    blocks = [standardised(as_numbers(proxy, data, features)) for proxy in plan.proxies]
    evidence = torch.cat(
        [data.reward[:, None][:, :0], *(block / block.shape[1] ** 0.5 for block in blocks)], 1
    )
    form, support = plan.form, plan.support
    if plan.labelled:
        return _from_labels(label_levels(data, support), evidence, len(support.basis)).T.float()
    reward = standardised(data.reward.argsort(stable=True).argsort().double())[:, None]
    jitter = 0.05 * torch.randn(len(data), 1, generator=generator).to(reward)
    if form.directions > 1:
        # Proxies with few values cannot tell many levels apart alone.
        evidence = torch.cat([evidence, standardised(reward - predicted(reward, data, features))], 1)
    scores = _leading(evidence, data, form.directions) if plan.proxies else reward
    if isinstance(support, Graded):
        nodes = support.nodes.to(reward)[:, None]
        misses = (nodes - CONFIDENCE * standardised(scores + jitter)[:, 0].clamp(-3, 3)).square()
        return (-0.5 * misses / (1 - CONFIDENCE**2)).softmax(0).float()
    # The reward splits clusters only if the proxies have too few values to fill the levels.
    cluster = _clusters(torch.cat([scores, 0.1 * reward, jitter], 1), form.levels, generator)
    flags = torch.nn.functional.one_hot(cluster, form.levels).T
    return CONFIDENCE * flags + (1 - CONFIDENCE) / form.levels


def _from_labels(label: Tensor, evidence: Tensor, levels: int) -> Tensor:
    known = label >= 0
    flags = torch.nn.functional.one_hot(label.clamp_min(0), levels).double() * known[:, None]
    if not known.any():
        return torch.full_like(flags, 1 / levels)
    if not evidence.shape[1]:
        return flags / known.double().mean()
    shares = flags[known].mean(0)
    guess = (shares + evidence @ ridge(evidence[known], flags[known] - shares, 1.0)).clamp_min(0.01)
    return flags.where(known[:, None], guess / guess.sum(1, keepdim=True))


def _leading(evidence: Tensor, data: Transitions, count: int) -> Tensor:
    """What the proxies share with one another, and with the action and the reward."""
    choice = torch.nn.functional.one_hot(data.action, data.actions).double()
    outcomes = torch.cat([choice - choice.mean(0), standardised(data.reward)[:, None].clamp(-3, 3)], 1)
    cross = evidence.T @ outcomes / len(evidence)
    directions = torch.linalg.eigh(evidence.T @ evidence / len(evidence) + 4 * cross @ cross.T).eigenvectors
    scores = evidence @ directions[:, -count:]
    return scores / scores.std(0).max().clamp_min(1e-12)


def _clusters(points: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """The best of a few runs of k-means."""
    sample = points[torch.randint(len(points), (2_000,), generator=generator).to(points.device)].clamp(-3, 3)
    runs = []
    for centres in sample[: 8 * count].split(count):
        for _ in range(10):
            members = torch.nn.functional.one_hot(torch.cdist(sample, centres).argmin(1), count).double()
            centres = (members.T @ sample + 1e-6 * centres) / (members.sum(0)[:, None] + 1e-6)
        runs.append((float(torch.cdist(sample, centres).amin(1).square().sum()), centres))
    return torch.cdist(points, min(runs, key=lambda run: run[0])[1]).argmin(1)
