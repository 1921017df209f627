"""π_b for an action that has several parts or a measurement: the logs' own distribution of it, tilted.

    π_b(a | s, u) ∝ p(a) · exp(terms(a) · the head's outputs)

So it can be skewed, have several humps or pile up, wherever the logs do. A dose is resolved to a fraction of
a cell, since its place within one tells of the confounder too.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.features.grouping import group, total
from torchope.features.transitions import Transitions

OPTIONS, MOST_SLICES = 250, 48  # about so many in all, and along one part
EVENING = (
    1 / 3
)  # the power of a term's variance by which it is scaled. At ½, sharp edges would be slow to learn


@dataclass(frozen=True, eq=False)
class Menu:
    """The G options that were ever taken."""

    offsets: Tensor  # [G]: the log of each one's share
    terms: Tensor  # [G, r]
    action: Tensor  # [G]: the cell that holds it
    actions: int

    def logits(self, outputs: Tensor) -> Tensor:
        """From [K, r, n] to [K, G, n]."""
        return self.terms @ outputs + self.offsets[:, None]

    def chances(self, outputs: Tensor) -> Tensor:
        """Of each cell, [K, A, n]."""
        options = self.logits(outputs).softmax(1).double()
        return options.new_zeros(len(options), self.actions, options.shape[2]).index_add_(
            1, self.action, options
        )


def menu_of(data: Transitions) -> tuple[Menu, Tensor, Tensor]:
    """Also each row's option, and its own terms, [r, n]."""
    assert data.terms is not None
    finer, variances = [], data.terms.variances[1:]
    if data.dose is not None:
        measured = [own for axis, own in zip(data.terms.grid, data.dose.T, strict=True) if axis.knots]
        slices = min(MOST_SLICES, OPTIONS ** (1 / max(len(measured), 1)))
        finer = [_sliced(*own, slices) for own in zip(measured, data.terms.finer(data.dose, 1), strict=True)]
    option, first = group(data.action, *finer)
    terms = data.action_terms[:, 1:] * (variances / variances[0]) ** EVENING
    mass = total(data.weight, option, len(first))
    means = total(data.weight[:, None] * terms, option, len(first)) / mass[:, None]
    menu = Menu((mass / mass.sum()).log().float(), means.float(), data.action[first], data.actions)
    return menu, option, terms.T.float().contiguous()


def _sliced(values: Tensor, cell: Tensor, slices: float) -> Tensor:
    """Each row's slice of its cell along one part. A cell gets its share of `slices`, evenly filled."""
    rows = torch.bincount(cell)
    rank = torch.searchsorted(values.sort().values, values.contiguous()) - (rows.cumsum(0) - rows)[cell]
    return rank * (rows.double() / len(cell) * slices).round().long()[cell] // rows[cell]
