"""A regression in which the actions share their rows: on terms of the action times state features.

Of all those products it keeps the ones that vary most a priori, so a dose's effect is smooth, and differs
between states more simply than the outcomes themselves do.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchope.features.grouping import chunks, subsample
from torchope.features.kernels import PIECE, GaussianFeatures
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

PRODUCTS = 300  # beside the state's features
RIDGES = (0.1, 0.5, 2.5, 12.0, 60.0, 300.0)  # for the products in which both the action and the state vary


class Products:
    def __init__(self, data: Transitions, posterior: Posterior, features: GaussianFeatures) -> None:
        assert data.terms is not None
        self.data, self.posterior, self.features = data, posterior, features
        spread = data.terms.variances.sqrt()
        self.coefficients, self.spread = data.terms.coefficients * spread, spread
        sizes = features(data.state[subsample(len(data), PIECE, 0, spread.device)]).square().mean(0)
        worth = torch.outer(data.terms.variances, sizes)
        worth[0] = torch.inf
        self.kept = worth.flatten().topk(min(worth.numel(), features.width + PRODUCTS)).indices

    def __call__(self, rows: Transitions, here: Tensor) -> Tensor:
        """The inputs, [n, P], from the features of the rows' states."""
        width = self.features.width
        return (rows.action_terms * self.spread)[:, self.kept // width] * here[:, self.kept % width]

    def ridge(self, halves: list[tuple[Tensor, Tensor]], usual: float, scale: Tensor) -> Tensor:
        """The one with which each half of the rows best predicts the other, from their `_moments`.

        `scale` is each outcome's. With too little, the values run wild where the target leaves the logs.
        """
        width = self.features.width
        mixed = ((self.kept >= width) & (self.kept % width > 0)).repeat(self.posterior.basis.shape[1])

        def loss(ridge: Tensor) -> float:
            misses = 0.0
            for (gram, cross), (square, goal) in (halves, halves[::-1]):
                weights = torch.cholesky_solve(cross, torch.linalg.cholesky(gram + ridge))
                misses += float((weights * (square @ weights - 2 * goal)).sum(0) @ scale**-2)
            return misses

        return min((torch.diag(usual + mixed * scale.new_tensor(size - usual)) for size in RIDGES), key=loss)

    def by_action(self, weights: Tensor) -> Tensor:
        """From [B · P, J] to the weights of each action's features, [A, B · width, J]."""
        return torch.einsum("ar,brwj->abwj", self.coefficients, self._unpacked(weights)).flatten(1, 2)

    def shortfall(
        self, solve: Callable[[Tensor], Tensor], target: Tensor, here: Tensor, lever: Tensor
    ) -> Tensor:
        """What must be added to `lever`, [n, K], so that the rows' inputs sum to the target's.

        ρ is blurred over neighbouring cells and capped, and the regression makes up the difference. These are
        the rows' weights in that, and so give its error. `solve` inverts its matrix, as of all the rows.
        """
        data, posterior, basis = self.data, self.posterior, self.posterior.basis
        parts, terms = list(chunks(len(data), PIECE)), data.action_terms
        gap = basis.new_zeros(basis.shape[1] * len(self.spread), self.features.width)
        for part in parts:
            state, marginals = data.state[part], posterior.full[part]
            wanted = (here[part] * posterior.level_chances(part))[:, None] * basis.T
            wanted = wanted if target.shape[1] > 1 else wanted.sum(2, keepdim=True)
            given = ((marginals * lever[part]) @ basis)[:, :, None] * (terms[part] * self.spread)[:, None]
            gap += (wanted @ (target[state] @ self.coefficients) - given).flatten(1).T @ self.features(state)
        weights = self._unpacked(solve(gap.view(basis.shape[1], -1)[:, self.kept].view(-1, 1))).flatten(0, 1)
        added = [
            (self.features(data.state[part]) @ weights[..., 0].T).unflatten(1, (basis.shape[1], -1))
            @ (terms[part] * self.spread)[:, :, None]
            for part in parts
        ]
        return posterior.mass(data)[:, None] * torch.cat(added)[..., 0] @ basis.T

    def _unpacked(self, weights: Tensor) -> Tensor:
        """[B, r, width, J]"""
        weights = weights.unflatten(0, (-1, len(self.kept)))
        whole = weights.new_zeros(len(weights), len(self.spread) * self.features.width, weights.shape[2])
        return whole.index_copy_(1, self.kept, weights).unflatten(1, (len(self.spread), -1))
