"""The K values that the confounder takes: a few levels, or the nodes of a quadrature over a graded one.

Whatever depends on U is Σ_b basis(u, b) · weight_b, and the first function is 1. Levels have Helmert's
contrasts, so that any function of them is free. A graded U is standard normal, and has low-order functions.
"""

import torch
from torch import Tensor

from torchope.latent.form import Form

# A chain costs the square of the nodes, and a label is rounded to the nearest.
NODES, CHAINED_NODES, LABELLED_NODES = 17, 13, 29
NODE_RANGE = 3.6


class Support:
    basis: Tensor  # [K, B]
    log_weights: Tensor  # [K], of the quadrature
    posterior_basis: Tensor  # the functions of U that later stages may use
    compared: Tensor  # the levels that the logs must tell apart
    # [B] each: the share of its prior's spread that a weight has for each function, in what it describes.
    initial: Tensor
    effect: Tensor  # on a proxy or an outcome
    sway: Tensor  # over the action, in one state
    dispersion: Tensor  # of the next level
    staying: Tensor  # at some levels more than at others

    def level_of(self, labels: Tensor) -> Tensor:
        return labels

    def fewest(self, counts: Tensor) -> int:
        """From the labels at each level, those that speak for the rarest."""
        return int(counts.min())


class Levels(Support):
    def __init__(self, count: int) -> None:
        ones = torch.ones(count, 1, dtype=torch.float64)
        helmert = ones.expand(-1, count - 1).triu() - torch.diag(torch.arange(1.0, count), -1)[:, :-1]
        self.basis = torch.cat([ones, helmert / helmert.norm(dim=0)], 1)
        self.posterior_basis, self.compared = torch.eye(count), torch.arange(count)
        self.initial = 1 - torch.eye(count)[0]
        self.effect = self.sway = torch.ones(count)
        self.log_weights = self.dispersion = self.staying = torch.zeros(count)


class Graded(Support):
    """If it is `bent`, what it does may curve. A skewed or short-tailed confounder is a bent normal one."""

    def __init__(self, count: int, bent: bool) -> None:
        self.nodes = nodes = torch.linspace(-NODE_RANGE, NODE_RANGE, count, dtype=torch.float64)
        # The last function levels off, as the sway of U over a policy that also explores does.
        functions = [torch.ones_like(nodes), nodes, (nodes**2 - 1) / 2**0.5, 2 * nodes.tanh() - 1.2 * nodes]
        self.basis, self.log_weights = torch.stack(functions, 1), -0.5 * nodes**2
        self.posterior_basis = self.basis[:, : 3 + bent].float()
        self.compared = torch.stack([(nodes + 1).abs().argmin(), (nodes - 1).abs().argmin()])
        self.initial = torch.zeros(4)  # A standard normal start fixes the scale of U.
        self.effect = torch.tensor([1, 1, 0.1, 0.1] if bent else [1, 1, 0.01, 0])
        # Where the sway levels off depends on the state, and a wrong shape there biases q.
        self.sway = torch.tensor([1, 1, 0.3, 0.3])
        self.dispersion, self.staying = torch.tensor([[0.0, 0, 1, 0], [0, 1, 1, 0]])

    def level_of(self, labels: Tensor) -> Tensor:
        """The node nearest to each label's normal score."""
        _, value, counts = labels.unique(return_inverse=True, return_counts=True)
        score = torch.special.ndtri((counts.cumsum(0) - counts / 2).double() / len(value))
        return torch.bucketize(score, ((self.nodes[1:] + self.nodes[:-1]) / 2).to(score))[value].to(labels)

    def fewest(self, counts: Tensor) -> int:
        return int(counts.sum() // 3)


def support_of(form: Form, labelled: bool) -> Support:
    if not form.continuous:
        return Levels(form.levels)
    return Graded(
        form.nodes or (LABELLED_NODES if labelled else CHAINED_NODES if form.chained else NODES), form.bent
    )
