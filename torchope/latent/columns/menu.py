"""How the outputs of π_b's head become chances of actions.

For a plain choice they are its logits. An action with several parts or a measurement has the logged
distribution of it, exponentially tilted (Efron and Tibshirani, 1996):

    π_b(a | s, u) ∝ p(a) · exp(terms(a) · the head's outputs)

So it can be skewed, have several humps or pile up, wherever the logs do. A dose is resolved to a fraction of
a cell, since its place within one tells of the confounder too.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.features.grouping import group, total
from torchope.features.representation import DEGREE, contrasts
from torchope.features.transitions import Transitions

OPTIONS, MOST_SLICES = 250, 48  # about so many in all, and along one part
# The power of a term's variance by which it is scaled. At ½, sharp edges would be slow to learn.
EVENING = 1 / 3


class Menu:
    source = "action"  # the column by which other heads read the action

    def logits(self, outputs: Tensor) -> Tensor:
        """Of the G options, [K, G, n], from [K, r, n]."""
        return outputs

    def by_action(self, chances: Tensor) -> Tensor:
        """From those of the options to [K, A, n]."""
        return chances

    def leading(self, gradient: Tensor) -> Tensor:
        """A few smooth directions of a gradient in the outputs."""
        return contrasts(gradient.shape[1]).to(gradient).T @ gradient


@dataclass(frozen=True, eq=False)
class TiltedMenu(Menu):
    """Its options are those that were ever taken."""

    source = "action_terms"
    offsets: Tensor  # [G]: the log of each one's share
    terms: Tensor  # [G, r]
    action: Tensor  # [G]: the cell that holds it
    actions: int

    def logits(self, outputs: Tensor) -> Tensor:
        return self.terms @ outputs + self.offsets[:, None]

    def by_action(self, chances: Tensor) -> Tensor:
        summed = chances.new_zeros(len(chances), self.actions, chances.shape[2])
        return summed.index_add_(1, self.action, chances)

    def leading(self, gradient: Tensor) -> Tensor:
        return gradient[:, :DEGREE]


def menu_of(data: Transitions) -> tuple[Menu, int, dict[str, Tensor]]:
    """Also r, and the columns that hold each row's option and terms."""
    if data.terms is None:
        return Menu(), data.actions, {"action.choices": data.action[None]}
    finer, variances = [], data.terms.variances[1:]
    if data.dose is not None:
        measured = [dose for axis, dose in zip(data.terms.grid, data.dose.T, strict=True) if axis.knots]
        slices = min(MOST_SLICES, OPTIONS ** (1 / max(len(measured), 1)))
        cells = data.terms.finer(data.dose, 1)
        finer = [_sliced(dose, cell, slices) for dose, cell in zip(measured, cells, strict=True)]
    option, first = group(data.action, *finer)
    terms = data.action_terms[:, 1:] * (variances / variances[0]) ** EVENING
    mass = total(data.weight, option, len(first))
    means = total(data.weight[:, None] * terms, option, len(first)) / mass[:, None]
    menu = TiltedMenu((mass / mass.sum()).log().float(), means.float(), data.action[first], data.actions)
    return menu, terms.shape[1], {"action.choices": option[None], menu.source: terms.T.float().contiguous()}


def _sliced(values: Tensor, cell: Tensor, slices: float) -> Tensor:
    """Each row's slice of its cell along one part. A cell gets its share of `slices`, evenly filled."""
    rows = torch.bincount(cell)
    rank = torch.searchsorted(values.sort().values, values.contiguous()) - (rows.cumsum(0) - rows)[cell]
    return rank * (rows.double() / len(cell) * slices).round().long()[cell] // rows[cell]
