"""π_b for an action that has several parts or a measurement: the logs' own distribution of it, tilted.

    π_b(a | s, u) ∝ p(a) · exp(terms(a) · the head's outputs)

So it can be skewed, have several humps or pile up, wherever the logs do. A dose is resolved to a fraction of
a cell, since its place within one tells of the confounder too.
"""

from dataclasses import dataclass

from torch import Tensor

from torchope.features.grouping import group, total
from torchope.features.transitions import Transitions

MOST_OPTIONS, MOST_SPLIT = 260, 4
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
        measured = sum(bool(axis.knots) for axis in data.terms.grid)
        split = int(min(MOST_SPLIT, max(1, MOST_OPTIONS / data.actions) ** (1 / max(measured, 1))))
        finer = data.terms.finer(data.dose, split)
    option, first = group(data.action, *finer)
    terms = data.action_terms[:, 1:] * (variances / variances[0]) ** EVENING
    mass = total(data.weight, option, len(first))
    means = total(data.weight[:, None] * terms, option, len(first)) / mass[:, None]
    menu = Menu((mass / mass.sum()).log().float(), means.float(), data.action[first], data.actions)
    return menu, option, terms.T.float().contiguous()
