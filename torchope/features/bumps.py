"""How many of a kernel's bumps the logs ask for, beyond the linear terms.

The bumps are in order of smoothness, so the regressions on the first r are nested. With G = LLᵀ the Gram
matrix, the prediction of each is a partial sum of (L⁻¹ψ)ⱼ (L⁻¹ Σ ψy)ⱼ, and one factorisation serves all.
A count is asked for if it foretells some column of held-out trajectories clearly better than lines do.
"""

from collections.abc import Sequence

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


def asked_bumps(
    data: Transitions, kernels: Sequence[GaussianFeatures], own: Tensor, seed: int
) -> tuple[GaussianFeatures, Bumps | None]:
    """The first kernel, unless the last is clearly better. `own` marks the logs' own coordinates.

    Actions that share a regression have a prior of their own, so for those all bumps are kept.
    """
    if data.terms is not None or data.actions > FEW_ACTIONS:
        return kernels[-1], None
    rows = subsample(len(data), ROWS, seed, data.row.device)
    fold, cluster = Folds.of(data, seed, FOLDS).of_row[rows], Clusters.stretches(data).among(rows)
    sample, points, lines = data.take(rows), kernels[0].points, 1 + len(own)
    designs = [kernel(sample.state) for kernel in kernels]

    def gains(targets: Tensor, weight: Tensor, cell: Tensor) -> Tensor:
        """Over lines, [kernels, clusters, counts, J], as shares of the targets' squares."""
        root, squares = weight[:, None].sqrt(), (weight @ targets.square()).clamp_min(1e-300)
        misses = (_misses(root * design, root * targets, fold, cell, lines) for design in designs)
        return (
            torch.stack([total(one[:, :1] - one, cluster, int(cluster[-1]) + 1) for one in misses]) / squares
        )

    telling = (kernels[0].relevance * own).argsort(descending=True)[: min(MOVES, int(own.sum()))]
    moves = (points[sample.next_state] - points[sample.state])[:, telling].double()
    paid = torch.stack([sample.reward - sample.reward.mean(), sample.terminal], 1)
    straight = designs[0][:, :lines]
    chances = (straight @ multinomial(straight, sample.action, data.actions, sample.weight)).softmax(1)
    parts = [
        gains(paid, sample.weight * sample.outcome_weight, sample.action),
        gains(moves, sample.weight * sample.moved, sample.action),
        gains(sample.action_terms - chances, sample.weight, 0 * sample.action),
    ]
    found = torch.cat(parts, 3)
    best = (found.sum(1) * _is_clear(found)).argmax(1)
    at_best = found.gather(2, best[:, None, None].expand(-1, found.shape[1], 1, -1))
    chosen = -1 if _is_clear((at_best[-1] - at_best[0])[None]).any() else 0
    outcomes, actions = (COUNTS[int(part.max())] for part in best[chosen].tensor_split([-data.actions]))
    # An error too small to show in one step adds up over many, so twice as many are kept.
    return kernels[chosen], Bumps(
        max(2 * outcomes, 2 * actions, FOR_VALUES * bool(data.moved.any())), outcomes, actions
    )


def _misses(design: Tensor, targets: Tensor, fold: Tensor, cell: Tensor, lines: int) -> Tensor:
    """Held-out squared errors, [n, counts, J], of each cell's regressions on the lines and so many bumps."""
    ends = [lines + count for count in COUNTS]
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


def _is_clear(gains: Tensor) -> Tensor:
    """Of sums over the clusters, which are the second dimension."""
    return gains.sum(1) > CLEARLY * (gains - gains.mean(1, keepdim=True)).norm(dim=1) + ROUNDING
