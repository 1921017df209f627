"""The latent model near its fit, as a function of its heads' weights θ.

With s a row's score and I = E[s sᵀ] + the prior's precision, one row moves the fit by I⁻¹s / n. So it moves
any figure with gradient g by sᵀI⁻¹g / n, which is how the model's own error enters the intervals. The mean
of those influences is a step of Fisher scoring, which takes out what training left undone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchope.features.grouping import chunks, subsample, total
from torchope.features.kernels import PIECE
from torchope.latent.heads import Heads
from torchope.latent.information import Solver, information_solver
from torchope.latent.likelihood import log_joint, log_views
from torchope.latent.network import Inputs, LatentNetwork
from torchope.latent.observed import Observed
from torchope.latent.signed import signed_posterior

SAMPLE_ROWS, SAMPLE_VALUES = 200_000, 50_000_000
OUTCOMES = ("action", "onward", "reward")


@dataclass(frozen=True, eq=False)
class Slopes:
    """Some rows, with the gradients of their log likelihoods in the outputs of each head."""

    rows: Observed
    inputs: Inputs
    by_level: dict[str, Tensor]  # [K, width, n]
    full: Tensor  # [K, n]: q
    anchor: Tensor  # [K, n]: the log joint of the level, the proxies and the label


def slopes_of(network: LatentNetwork, rows: Observed) -> Slopes:
    with torch.no_grad():
        inputs = network.inputs(rows)
        natural = network(inputs)
    levels, prior = len(network.basis), natural["prior"][:, 0, 0].exp()
    with torch.enable_grad():
        # With a copy of the outputs for every row and level, one backward pass gives all the gradients.
        copies = {name: own.expand(levels, -1, len(rows)).requires_grad_() for name, own in natural.items()}
        views = log_views(copies, rows)
        joint = log_joint(views)
        by_level = dict(zip(copies, torch.autograd.grad(joint.sum(), list(copies.values())), strict=True))
    by_level["prior"] = prior
    return Slopes(rows, inputs, by_level, joint.detach().softmax(0), log_joint(views, OUTCOMES).detach())


class Tangent:
    def __init__(self, network: LatentNetwork, rows: Observed, index: Tensor, seed: int) -> None:
        self.network, self.rows, self.index = network, rows, index
        self.heads = Heads(network)
        widths = (width // network.head_basis(head).shape[1] for head, width in self.heads.widths.items())
        values = len(network.basis) * sum(widths)
        self.chosen = subsample(len(rows), min(SAMPLE_ROWS, SAMPLE_VALUES // values), seed, index.device)
        self.sample = [slopes_of(network, rows.take(part)) for part in self.chosen.split(PIECE)]
        self.scores = [self._mixed(piece, piece.full) for piece in self.sample]
        self.size = float(rows["count"][self.chosen].sum())

    def influence(self, stakes: Tensor, variance: float) -> Tensor:
        """Each row's influence, through the fit, on mean(Σ_u stakes · signed posterior).

        `variance` is that of the rest of a row's influence, and says how exact the solve must be.
        """
        summed = stakes if len(self.rows) == len(stakes) else total(stakes, self.index, len(self.rows))
        stake = (summed[self.chosen] / self.size).float().T
        full = torch.cat([piece.full for piece in self.sample], 1)
        if self.network.plan.signed:
            with torch.enable_grad():
                anchor = torch.cat([piece.anchor for piece in self.sample], 1).double().requires_grad_()
                signed = signed_posterior(anchor.softmax(0).T, self.rows["count"][self.chosen])
                pull = torch.autograd.grad((signed * stake.T).sum(), anchor)[0].float()
        else:
            pull = full * (stake - (full * stake).sum(0))
        skipped = OUTCOMES if self.network.plan.signed else ()
        gradient = torch.zeros_like(self.heads.precision)
        for piece, own in zip(self.sample, pull.split(PIECE, 1), strict=True):
            gradient += self.heads.collect(piece.inputs, self._mixed(piece, own, skipped))
        direction = self.solve(gradient, 1e-5 * variance)
        moves = [(score * self.heads.apply(inputs, direction)).sum(1) for inputs, score in self._every_row()]
        return torch.cat(moves).double()[self.index]

    def left_to_gain(self) -> float:
        """The log likelihood a row that a step to the mode would gain, beyond what overfitting explains."""
        gradient = -self.heads.precision * self.network.weights().detach() * self.size / len(self.index)
        for piece, score in zip(self.sample, self.scores, strict=True):
            gradient += self.heads.collect(piece.inputs, score * piece.rows["count"][:, None])
        gain = float(self.solve(gradient / self.size, 1e-4) @ gradient) / 2
        return (gain - min(len(gradient), self.size / 10)) / self.size

    @cached_property
    def solve(self) -> Solver:
        inputs = {name: torch.cat([p.inputs[name] for p in self.sample]) for name in self.sample[0].inputs}
        return information_solver(self.heads, inputs, torch.cat(self.scores), self.rows["count"][self.chosen])

    def _every_row(self) -> Iterator[tuple[Inputs, Tensor]]:
        if len(self.chosen) == len(self.rows):
            pairs = zip(self.sample, self.scores, strict=True)
            yield from ((piece.inputs, score) for piece, score in pairs)
            return
        for part in chunks(len(self.rows), PIECE):
            piece = slopes_of(self.network, self.rows.take(part))
            yield piece.inputs, self._mixed(piece, piece.full)

    def _mixed(self, piece: Slopes, weights: Tensor, skipped: tuple[str, ...] = ()) -> Tensor:
        """Σ_u weights(u) · the gradient of the log joint at u, [n, P]."""
        mixed = []
        for head, slopes in piece.by_level.items():
            if head == "prior":
                own = (self.network.basis - slopes @ self.network.basis).T @ weights
            else:
                basis = self.network.head_basis(head).expand(len(weights), -1)
                own = (basis.T @ (weights[:, None] * slopes).flatten(1)).view(-1, weights.shape[1])
            mixed.append(own.zero_() if head.removesuffix("_noise") in skipped else own)
        return torch.cat(mixed).T.contiguous()
