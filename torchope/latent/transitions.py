"""p(u | u₋, a₋, s): the confounder is drawn afresh at each row, is a trait, or moves as a Markov chain.

Two heads give it. `prior`, [K, openings, n], serves a trajectory's first row, and a row whose predecessor is
unknown. `moving`, [K, B + 1, n], has a column for each function of u₋ and one for staying. The logits of the
steps are linear in both, so the steps' gradients reach the heads by that map's adjoint.
"""

import torch
from torch import Tensor, nn

from torchope.latent.columns.continued import Continued
from torchope.latent.columns.observed import GAP, IMPOSSIBLE, START, Observed
from torchope.latent.form import Form
from torchope.latent.likelihood import Natural


class Fresh(nn.Module):
    """Rows are independent, so equal ones are pooled."""

    window = 1  # consecutive rows in a batch

    def pooled(self, rows: Observed) -> tuple[Observed, Tensor]:
        """The rows to train on, and each given row's place among them."""
        return rows.pooled

    def arranged(self, rows: Observed, next_state: Tensor) -> tuple[Observed | Continued, Tensor]:
        """The same, for the rows that posteriors are worked out on."""
        return rows.pooled

    def forward(self, natural: Natural, rows: Observed, log_weights: Tensor) -> Natural:
        """The heads' outputs, with `steps`, [n, K, K], for log p(u | u₋, …) where rows are linked."""
        return natural


class Trait(Fresh):
    """The level never changes, even over a gap."""

    window, first_linked = 64, GAP

    def pooled(self, rows: Observed) -> tuple[Observed, Tensor]:
        return rows, torch.arange(len(rows), device=rows["state"].device)

    def arranged(self, rows: Observed, next_state: Tensor) -> tuple[Observed | Continued, Tensor]:
        continued = Continued(rows, next_state)
        return continued, continued.places(self.pooled(rows)[1]).int()

    def forward(self, natural: Natural, rows: Observed, log_weights: Tensor) -> Natural:
        changes = 1 - torch.eye(len(log_weights)).to(log_weights)
        logits = self.logits(natural, rows) + IMPOSSIBLE * self.linked(rows) * changes[..., None]
        return natural | {"steps": logits.log_softmax(1).permute(2, 0, 1)}

    def linked(self, rows: Observed) -> Tensor:
        return rows["entry"] >= self.first_linked

    def logits(self, outputs: Natural, rows: Observed) -> Tensor:
        """[K, K, n]: of u, given u₋."""
        prior = outputs["prior"]
        opening = torch.where(rows["entry"] == START, prior[:, 0], prior[:, 1]) * ~self.linked(rows)
        return opening.expand(len(prior), -1, -1)

    def adjoint(self, values: Tensor, rows: Observed) -> Natural:
        opening, start = values.sum(0) * ~self.linked(rows), rows["entry"] == START
        return {"prior": torch.stack([opening * start, opening * ~start], 1)}


class Chain(Trait):
    basis: Tensor  # [K, B], of u₋
    first_linked = 0

    def __init__(self, basis: Tensor) -> None:
        super().__init__()
        self.register_buffer("basis", basis, persistent=False)

    def forward(self, natural: Natural, rows: Observed, log_weights: Tensor) -> Natural:
        moving = natural.pop("moving") + nn.functional.pad(log_weights, (0, 0, 0, self.basis.shape[1]))
        logits = self.logits(natural | {"moving": moving}, rows)
        return natural | {"steps": logits.log_softmax(1).permute(2, 0, 1)}

    def logits(self, outputs: Natural, rows: Observed) -> Tensor:
        moving, levels = (outputs["moving"] * self.linked(rows)).transpose(0, 1), len(self.basis)
        # The first function of u₋ is 1.
        columns = torch.cat([moving[:1] + super().logits(outputs, rows)[0], moving[1:-1]])
        logits = (self.basis @ columns.flatten(1)).view(levels, levels, -1)
        return logits.addcmul(torch.eye(levels).to(logits)[..., None], moving[-1])

    def adjoint(self, values: Tensor, rows: Observed) -> Natural:
        columns = (self.basis.T @ values.flatten(1)).view(-1, *values.shape[1:])
        moving = torch.cat([columns, values.diagonal().T[None]]).transpose(0, 1)
        return super().adjoint(values, rows) | {"moving": moving * self.linked(rows)}


def transitions_for(form: Form, basis: Tensor) -> Fresh:
    if not form.chained:
        return Fresh()
    return Trait() if form.trait else Chain(basis[:, : 1 + form.directions])
