"""p(u | u₋, a₋, s): how the confounder moves from one row to the next."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.latent.columns.observed import GAP, START

IMPOSSIBLE = -1e4


@dataclass(frozen=True, eq=False)
class LevelTransitions:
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
        """In memory the rows come last, as the chain has them."""
        linked = self.linked
        opening = torch.where(self.entry == START, prior[:, 0], prior[:, 1]) * ~linked
        if moving is None or self.basis is None:
            return opening.T[:, None].expand(-1, len(prior), -1)
        moving = (moving * linked).transpose(0, 1)
        # The first function of u₋ is 1.
        columns = torch.cat([moving[:1] + opening, moving[1:-1]])
        logits = (self.basis @ columns.flatten(1)).view(len(prior), len(prior), -1)
        return logits.addcmul(torch.eye(len(prior)).to(prior)[..., None], moving[-1]).permute(2, 0, 1)

    def adjoint(self, values: Tensor) -> tuple[Tensor, Tensor | None]:
        linked, start = self.linked, self.entry == START
        values = values.permute(1, 2, 0).contiguous()
        opening = values.sum(0) * ~linked
        prior = torch.stack([opening * start, opening * ~start], 1)
        if self.basis is None:
            return prior, None
        columns = (self.basis.T @ values.flatten(1)).view(-1, *opening.shape)
        return prior, torch.cat([columns, values.diagonal().T[None]]).transpose(0, 1) * linked

    def log_chances(self, prior: Tensor, moving: Tensor | None) -> Tensor:
        logits = self.logits(prior, moving).permute(1, 2, 0)
        if self.basis is None:
            logits = logits + IMPOSSIBLE * self.linked * (1 - torch.eye(len(prior)).to(prior))[..., None]
        return logits.log_softmax(1).permute(2, 0, 1)
