"""p(u | u₋, a₋, s): how the confounder moves from one row to the next."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.latent.columns.observed import GAP, START

IMPOSSIBLE = -1e4


@dataclass(frozen=True, eq=False)
class Succession:
    """A linear map from two heads to the logits of each row's level given the last, [n, K, K].

    `prior`, [K, 2, n], serves a trajectory's first row, and a row whose predecessor is unknown. `moving`,
    [K, B + 1, n], has a column for each function of u₋ and one for staying; a trait has none.
    """

    entry: Tensor  # [n]
    basis: Tensor | None  # [K, B], of u₋

    @property
    def linked(self) -> Tensor:
        return self.entry >= (GAP if self.basis is None else 0)

    def logits(self, prior: Tensor, moving: Tensor | None) -> Tensor:
        linked = self.linked
        opening = torch.where(self.entry == START, prior[:, 0], prior[:, 1]) * ~linked
        if moving is None or self.basis is None:
            return opening.T[:, None].expand(-1, len(prior), -1)
        moving = (moving * linked).permute(2, 1, 0)
        # The first function of u₋ is 1.
        columns = torch.cat([moving[:, :1] + opening.T[:, None], moving[:, 1:-1]], 1)
        return self.basis @ columns + torch.diag_embed(moving[:, -1])

    def adjoint(self, values: Tensor) -> tuple[Tensor, Tensor | None]:
        linked, start = self.linked, self.entry == START
        opening = values.sum(1).T * ~linked
        prior = torch.stack([opening * start, opening * ~start], 1)
        if self.basis is None:
            return prior, None
        columns = torch.cat([self.basis.T @ values, values.diagonal(dim1=1, dim2=2)[:, None]], 1)
        return prior, columns.permute(2, 1, 0) * linked

    def log_chances(self, prior: Tensor, moving: Tensor | None) -> Tensor:
        logits = self.logits(prior, moving)
        if self.basis is None:
            logits = logits + IMPOSSIBLE * self.linked[:, None, None] * (1 - torch.eye(len(prior)).to(prior))
        # Softmax is slow over a short last dimension.
        return logits.permute(2, 1, 0).contiguous().log_softmax(0).permute(2, 1, 0)
