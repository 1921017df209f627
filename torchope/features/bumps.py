"""How many of a kernel's bumps the logs ask for, beyond the linear terms.

The bumps are in order of smoothness, so the regressions on the first r are nested. With G = LLᵀ the Gram
matrix, the prediction of each is a partial sum of (L⁻¹ψ)ⱼ (L⁻¹ Σ ψy)ⱼ, and one factorisation serves all.
A count is asked for if it foretells some column of held-out trajectories clearly better than lines do.
"""

import torch
from torch import Tensor

from torchope.features.folds import Clusters, Folds
from torchope.features.grouping import subsample, total
from torchope.features.kernels import Bumps, GaussianFeatures
from torchope.features.regressions import multinomial
from torchope.features.transitions import Transitions

COUNTS = (0, 4, 8, 16, 32, 64, 128)
ROWS, FOLDS, FEW_ACTIONS, MOVES = 20_000, 4, 8, 8
CLEARLY = 2.5  # standard errors
RIDGE, ROUNDING = 0.3, 1e-5  # a share of a column's squares, which the ridge alone can leave
# A policy bends the next state's value, in ways that no logged column can ask for.
FOR_VALUES = 32


def asked_bumps(data: Transitions, features: GaussianFeatures, own: Tensor, seed: int) -> Bumps | None:
    """`own` marks the logs' own coordinates. None where actions share a regression, which has its own prior."""
    if data.terms is not None or data.actions > FEW_ACTIONS:
        return None
    rows = subsample(len(data), ROWS, seed, data.row.device)
    fold, cluster = Folds.of(data, seed, FOLDS).of_row[rows], Clusters.stretches(data).among(rows)
    sample, lines = data.take(rows), 1 + features.points.shape[1]
    design = features(sample.state)
    ends = [min(lines + count, design.shape[1]) for count in COUNTS]

    def asked(targets: Tensor, weight: Tensor, cell: Tensor) -> int:
        root = weight[:, None].sqrt()
        return _clearly_best(
            _misses(root * design, root * targets, fold, cell, ends), cluster, weight @ targets.square()
        )

    telling = (features.relevance * own).argsort(descending=True)[: min(MOVES, int(own.sum()))]
    moves = (features.points[sample.next_state] - features.points[sample.state])[:, telling].double()
    paid = torch.stack([(sample.reward - sample.reward.mean()), sample.terminal], 1)
    outcomes = max(
        asked(paid, sample.weight * sample.outcome_weight, sample.action),
        asked(moves, sample.weight * sample.moved, sample.action),
    )
    logits = design[:, :lines] @ multinomial(design[:, :lines], sample.action, data.actions, sample.weight)
    actions = asked(sample.action_terms - logits.softmax(1), sample.weight, 0 * sample.action)
    # An error too small to show in one step adds up over many, so twice as many are kept.
    return Bumps(max(2 * outcomes, 2 * actions, FOR_VALUES * bool(data.moved.any())), outcomes, actions)


def _misses(design: Tensor, targets: Tensor, fold: Tensor, cell: Tensor, ends: list[int]) -> Tensor:
    """Held-out squared errors, [n, ends, J], of each cell's regressions on the columns up to each end."""
    misses = targets.new_empty(len(targets), len(ends), targets.shape[1])
    used = torch.arange(design.shape[1], device=fold.device)[:, None, None] < fold.new_tensor(ends)[:, None]
    for value in cell.unique():
        parts = [((cell == value) & (fold == one)).nonzero()[:, 0] for one in fold.unique()]
        sums = torch.stack([design[part].T @ torch.cat([design[part], targets[part]], 1) for part in parts])
        for part, others in zip(parts, sums.sum(0) - sums, strict=True):
            gram, cross = others.split([len(others), targets.shape[1]], 1)
            root = torch.linalg.cholesky(gram + RIDGE * torch.eye(len(gram)).to(gram))
            terms = torch.linalg.solve_triangular(root, cross, upper=False)[:, None] * used
            slopes = torch.linalg.solve_triangular(root.T, terms.flatten(1), upper=True)
            misses[part] = (design[part] @ slopes).unflatten(1, (len(ends), -1)) - targets[part, None]
    return misses.square()


def _clearly_best(misses: Tensor, cluster: Tensor, squares: Tensor) -> int:
    """The largest of the columns' best counts."""
    gains = total(misses[:, :1] - misses, cluster, int(cluster[-1]) + 1)
    clear = gains.sum(0) > CLEARLY * (gains - gains.mean(0)).norm(dim=0) + ROUNDING * squares
    return COUNTS[int((gains.sum(0) * clear).argmax(0).max())]
