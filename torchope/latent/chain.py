"""The forward and backward passes over a chain of levels.

With A(u₋, u) = p(u, the row | u₋), the forward pass α is the product of the A before a row, the backward pass
β that of those after it, and ξ(u₋, u) ∝ α(u₋) A(u₋, u) β(u) (Rabiner, 1989). All rows are one chain: at a
trajectory's first row, A is the same from every level. Neighbours are multiplied in pairs, so n rows take log
n rounds (Hassan, Särkkä and García-Fernández, 2021). In memory the rows come last, as sums and products are
slow over a short last dimension.
"""

import torch
from torch import Tensor

TINY = 1e-100  # no level is ever ruled out further, so that no product underflows
NUDGE = 1e-6


def smooth(steps: Tensor) -> tuple[Tensor, Tensor]:
    """ξ(u₋, u) given all rows, and each row's likelihood given those before it.

    `steps`, [n, K, K] in float64, is p(u, the row | u₋).
    """
    steps = steps.permute(1, 2, 0).contiguous()
    forward, backward = forward_backward(steps)
    pairs = forward[:, None] * steps
    likelihood = pairs.sum((0, 1))
    pairs = pairs.mul_(backward)
    return pairs.div_(pairs.sum((0, 1))).permute(2, 0, 1), likelihood


def response(pairs: Tensor, change: Tensor) -> Tensor:
    """The slope of ξ as the steps' logarithms move along `change`: its covariance with Σ change."""
    steps = smoothed_transitions(pairs)
    nudge = NUDGE / float((pairs * change.abs()).sum() / len(pairs) + TINY)
    # The posterior is itself a chain with these steps, but for the level before the first.
    steps[0] = pairs[0]
    return smooth(steps.addcmul_(steps, change, value=nudge))[0].sub_(pairs).div_(nudge)


def smoothed_transitions(pairs: Tensor) -> Tensor:
    """ξ(u | u₋). A level that is ruled out is taken to stay."""
    steps = pairs.clone()
    steps.diagonal(dim1=1, dim2=2).add_(1e-300)
    return steps.div_(steps.sum(2, keepdim=True))


def forward_backward(steps: Tensor) -> tuple[Tensor, Tensor]:
    """From [K, K, n]: the forward pass at u₋ and the backward pass at u, each [K, n]."""
    levels, _, rows = steps.shape
    if rows == 1:
        return steps.new_full((levels, 1), 1 / levels), steps.new_full((levels, 1), 1 / levels)
    left = steps[..., 0::2].contiguous()
    right = steps.new_empty(levels, levels, (rows + 1) // 2)
    right[..., -1] = torch.eye(levels).to(steps)
    right[..., : rows // 2] = steps[..., 1::2]
    both = left[:, :1] * right[0]
    for level in range(1, levels):
        both.addcmul_(left[:, level, None], right[level])
    forward, backward = forward_backward(_scaled(both))
    return (
        torch.stack([forward, _scaled(left.mul_(forward[:, None]).sum(0))], 2).flatten(1)[:, :rows],
        torch.stack([_scaled(right.mul_(backward).sum(1)), backward], 2).flatten(1)[:, :rows],
    )


def _scaled(values: Tensor) -> Tensor:
    return values.div_(values.flatten(0, -2).sum(0)).clamp_min_(TINY)
