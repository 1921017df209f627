"""The latent model near its fit, as a function of its heads' weights θ.

With s a row's score and I the information, one row moves the fit by I⁻¹s / n. So it moves any figure with
gradient g by sᵀI⁻¹g / n, which is how the model's own error enters the intervals. The mean of those
influences is a step of Fisher scoring, which takes out what training left undone.

For independent rows I = E[s sᵀ] + the prior's precision. In a chain, what is unknown of one row's level is
unknown of its neighbours' too, and Louis's formula takes that covariance off.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchope.features.grouping import subsample, total
from torchope.features.kernels import PIECE
from torchope.latent.chain import response, smoothed_transitions
from torchope.latent.columns.continued import Continued
from torchope.latent.columns.observed import Observed
from torchope.latent.network import LatentNetwork
from torchope.latent.signed import signed_posterior
from torchope.latent.uncertainty.information import Information, conjugate_gradients, information
from torchope.latent.uncertainty.linear import Heads
from torchope.latent.uncertainty.scores import OUTCOMES, RowScores

SAMPLE_ROWS, SAMPLE_VALUES = 200_000, 60_000_000
TRUST = 0.98  # in that covariance, whose noise could otherwise leave a direction with no information
CHAIN_ROUNDS = 6


class DeltaMethod:
    def __init__(
        self,
        network: LatentNetwork,
        rows: Observed | Continued,
        index: Tensor,
        seed: int,
        most: int = SAMPLE_ROWS,
    ) -> None:
        self.network, self.rows, self.index = network, rows, index
        self.chained, most = (
            network.plan.form.chained,
            min(most, SAMPLE_ROWS, SAMPLE_VALUES // network.outputs),
        )
        if self.chained:
            pieces = rows.pieces()
            drawn = subsample(len(pieces), max(1, len(pieces) * most // len(rows)), seed, index.device)
            parts = [
                torch.arange(pieces[i].start, pieces[i].stop, device=index.device) for i in drawn.tolist()
            ]
        else:
            parts = list(subsample(len(rows), most, seed, index.device).split(PIECE))
        self.parts, self.chosen = parts, torch.cat(parts)
        self.sample = [RowScores(network, rows.take(part)) for part in parts]
        self.scores = [piece.scores for piece in self.sample]
        self.count = torch.cat([piece.rows["count"] for piece in self.sample])
        self.size = float(self.count.sum())

    def influence(self, stakes: Tensor, variance: float, ahead: Tensor | None = None) -> Tensor:
        """Each row's influence, through the fit, on mean(Σ_u stakes · signed posterior).

        `variance` is that of the rest of a row's influence, and says how exact the solve must be. In a chain
        the figure also has Σ q(u) ξ(u' | u) ahead(u, u'), with `ahead` [n, K, K]. Both hold the rows'
        weights, and the influence is that of a row of weight 1.
        """
        direction = self.solve(self.gradient(stakes, ahead), 1e-5 * variance)
        moves, done = direction.new_empty(len(self.rows)), 0
        for heads, score in self._every_row():
            moves[done : done + len(score)] = (score * heads.apply(direction)).sum(1)
            done += len(score)
        return moves[self.index].double()

    def gradient(self, stakes: Tensor, ahead: Tensor | None) -> Tensor:
        stakes = total(stakes, self.index, len(self.rows)).div_(self.size)
        mixed = []
        if self.network.plan.signed:
            if ahead is not None:
                # A transition's successor is the row after it.
                stakes = stakes + total(ahead.sum(1).to(stakes), self.index + 1, len(self.rows)) / self.size
            with torch.enable_grad():
                anchor = torch.cat([piece.anchor for piece in self.sample], 1).double().requires_grad_()
                signed = signed_posterior(anchor, self.count)
                pull = torch.autograd.grad((signed * stakes[self.chosen]).sum(), anchor)[0].float()
            pulls = pull.split([len(part) for part in self.parts], 1)
            mixed = [
                piece.mixed(own, (*OUTCOMES, "prior")) for piece, own in zip(self.sample, pulls, strict=True)
            ]
        for piece, part in () if mixed else zip(self.sample, self.parts, strict=True):
            if piece.pairs is None:
                stake = stakes[part].float().T
                mixed.append(piece.mixed(piece.full * (stake - (piece.full * stake).sum(0))))
                continue
            change = stakes[part, None].expand_as(piece.pairs)
            if ahead is not None:
                # A transition's successor is the row after it.
                rows = torch.searchsorted(self.index, (part - 1).to(self.index)).clamp(
                    max=len(self.index) - 1
                )
                worth = ahead[rows] * (self.index[rows] == part - 1)[:, None, None]
                change = (
                    change
                    + (worth - (smoothed_transitions(piece.pairs) * worth).sum(2, keepdim=True)) / self.size
                )
            mixed.append(piece.mixed(response(piece.pairs, change).float()))
        return self._collected(mixed)

    def solve(self, goal: Tensor, negligible: float) -> Tensor:
        own = self.information
        if not self.chained:
            return own.solve(goal, negligible)
        rounds = CHAIN_ROUNDS if own.dense else CHAIN_ROUNDS // 3
        return conjugate_gradients(
            self.product, goal, lambda residual: own.solve(residual, negligible), rounds, 300 * negligible, 1
        )

    def product(self, direction: Tensor) -> Tensor:
        """I · direction, in a chain."""
        mixed = []
        for piece in self.sample:
            assert piece.pairs is not None
            change = piece.moved(direction).double()
            known = piece.pairs * change
            alone = piece.pairs * known.sum((1, 2), keepdim=True)
            mixed.append(piece.mixed(alone.lerp_(known - response(piece.pairs, change), TRUST).float()))
        return self._collected(mixed) / self.size + self.information.precision * direction

    def left_to_gain(self) -> float:
        """The log likelihood a row that a step to the mode would gain, beyond what overfitting explains."""
        gradient = -self.network.precision * self.network.weights().detach() * self.size / len(self.index)
        pairs = zip(self.sample, self.scores, strict=True)
        gradient += self._collected([score * piece.rows["count"][:, None] for piece, score in pairs])
        gain = float(self.information.solve(gradient / self.size, 1e-4) @ gradient) / 2
        return (gain - min(len(gradient), self.size / 10)) / self.size

    @cached_property
    def information(self) -> Information:
        """As if the rows were independent."""
        return self.damped(0.0)

    def damped(self, damping: Tensor | float) -> Information:
        inputs = {
            name: torch.cat([p.heads.inputs[name] for p in self.sample])
            for name in self.sample[0].heads.inputs
        }
        return information(Heads(self.network, inputs), torch.cat(self.scores), self.count, damping)

    def _collected(self, mixed: list[Tensor]) -> Tensor:
        pairs = zip(self.sample, mixed, strict=True)
        return torch.stack([piece.heads.collect(own) for piece, own in pairs]).sum(0)

    def _every_row(self) -> Iterator[tuple[Heads, Tensor]]:
        if len(self.chosen) == len(self.rows):
            pairs = zip(self.sample, self.scores, strict=True)
            yield from ((piece.heads, score) for piece, score in pairs)
            return
        for part in self.rows.pieces():
            piece = RowScores(self.network, self.rows.take(part))
            yield piece.heads, piece.scores
