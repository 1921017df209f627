"""The forward and backward passes over a chain of levels.

All rows are one chain: at a trajectory's first row, the step is the same from every level. Neighbouring steps
are multiplied in pairs, so n rows take log n rounds however they are cut into trajectories.
"""

import torch
from torch import Tensor

TINY = 1e-100  # no level is ever ruled out further, so that no product underflows
NUDGE = 1e-6


def smooth(steps: Tensor) -> tuple[Tensor, Tensor]:
    """ξ(u₋, u) given all rows, and each row's likelihood given those before it.

    `steps`, [n, K, K] in float64, is p(u, the row | u₋).
    """
    before, after = _messages(steps)
    pairs = before.mT * steps
    likelihood = pairs.sum((1, 2))
    pairs = pairs.mul_(after.mT)
    return pairs.div_(pairs.sum((1, 2), keepdim=True)), likelihood


def response(pairs: Tensor, change: Tensor) -> Tensor:
    """The slope of ξ as the steps' logarithms move along `change`: its covariance with Σ change."""
    steps = onward(pairs)
    nudge = NUDGE / float((pairs * change.abs()).sum() / len(pairs) + TINY)
    # The posterior is itself a chain with these steps, but for the level before the first.
    steps[0] = pairs[0]
    return smooth(steps.addcmul_(steps, change, value=nudge))[0].sub_(pairs).div_(nudge)


def onward(pairs: Tensor) -> Tensor:
    """ξ(u | u₋). A level that is ruled out is taken to stay."""
    steps = pairs.clone()
    steps.diagonal(dim1=1, dim2=2).add_(1e-300)
    return steps.div_(steps.sum(2, keepdim=True))


def _messages(steps: Tensor) -> tuple[Tensor, Tensor]:
    """What earlier rows say of u₋, [n, 1, K], and what later rows say of u, [n, K, 1]."""
    rows, levels = steps.shape[:2]
    if rows == 1:
        return steps.new_full((1, 1, levels), 1 / levels), steps.new_full((1, levels, 1), 1 / levels)
    if rows % 2:
        steps = torch.cat([steps, torch.eye(levels).to(steps)[None]])
    left, right = steps[0::2], steps[1::2]
    before, after = _messages(_scaled(torch.bmm(left, right)))
    return (
        torch.stack([before, _scaled(torch.bmm(before, left))], 1).flatten(0, 1)[:rows],
        torch.stack([_scaled(torch.bmm(right, after)), after], 1).flatten(0, 1)[:rows],
    )


def _scaled(values: Tensor) -> Tensor:
    return values.div_(values.sum((1, 2), keepdim=True)).clamp_min_(TINY)
