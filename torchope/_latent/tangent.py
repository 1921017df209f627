"""The latent model near its fit, as a function of its heads' weights θ.

With s a row's score and I = E[s sᵀ] + the prior's precision, one row moves the fit by I⁻¹s / n. So it moves
any figure with gradient g by sᵀI⁻¹g / n, which is how the model's own error enters the intervals. The same
solve gives a step of Fisher scoring. I is never formed: conjugate gradients need only its products.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchope._grouping import chunks, group, subsample, total
from torchope._latent.likelihood import log_joint, log_views
from torchope._latent.network import Inputs, LatentNetwork, Term
from torchope._latent.observed import Observed
from torchope._latent.signed import signed_posterior

SAMPLE_ROWS, SAMPLE_VALUES = 200_000, 50_000_000
PIECE = 8_192
WORK = 3e8  # the scores' entries that one solve may visit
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
        self.terms = [(head, term) for head in network.heads for term in network.terms(head)]
        self.widths = {head: term.weight.shape[1] for head, term in self.terms}
        values = len(network.basis) * sum(w // network.head_basis(h).shape[1] for h, w in self.widths.items())
        self.chosen = subsample(len(rows), min(SAMPLE_ROWS, SAMPLE_VALUES // values), seed, index.device)
        self.sample = [slopes_of(network, rows.take(part)) for part in self.chosen.split(PIECE)]
        self.scores = [self._mixed(piece, piece.full) for piece in self.sample]
        self.size = float(rows["count"][self.chosen].sum())
        self.precision = self._flat([term.precision.expand_as(term.weight) for _, term in self.terms])

    def influence(self, stakes: Tensor) -> Tensor:
        """Each row's influence, through the fit, on mean(Σ_u stakes · signed posterior). `stakes` is [n, K]."""
        summed = stakes if len(self.rows) == len(stakes) else total(stakes, self.index, len(self.rows))
        stake = (summed[self.chosen] / self.size).float().T
        full = torch.cat([piece.full for piece in self.sample], 1)
        if self.network.plan.sparse:
            with torch.enable_grad():
                anchor = torch.cat([piece.anchor for piece in self.sample], 1).double().requires_grad_()
                signed = signed_posterior(anchor.softmax(0).T, self.rows["count"][self.chosen])
                pull = torch.autograd.grad((signed * stake.T).sum(), anchor)[0].float()
        else:
            pull = full * (stake - (full * stake).sum(0))
        skipped = OUTCOMES if self.network.plan.sparse else ()
        gradient = torch.zeros_like(self.precision)
        for piece, own in zip(self.sample, pull.split(PIECE, 1), strict=True):
            gradient += self._collect(piece.inputs, self._mixed(piece, own, skipped))
        direction = self.solve(gradient)
        moves = [(score * self._spread(inputs, direction)).sum(1) for inputs, score, _ in self._every_row()]
        return torch.cat(moves).double()[self.index]

    def scoring_step(self) -> tuple[Tensor, float]:
        """The step towards the mode, and the log likelihood that it should gain over all the rows."""
        gradient = -self.precision * self.weights()
        for inputs, score, count in self._every_row():
            gradient += self._collect(inputs, score * count[:, None])
        step = self.solve(gradient / len(self.index))
        return step, float(step @ gradient) / 2

    def weights(self) -> Tensor:
        return self._flat([term.weight.detach() for _, term in self.terms])

    def assign(self, weights: Tensor) -> None:
        for (_, term), own in zip(self.terms, self._split(weights), strict=True):
            term.weight.data.copy_(own)

    def solve(self, gradient: Tensor) -> Tensor:
        """I⁻¹g, by preconditioned conjugate gradients."""
        inputs, factor = self._information
        solution, residual = torch.zeros_like(gradient), gradient
        direction = self._preconditioned(residual)
        size, gained, gains = float(residual @ direction), 0.0, []
        for _ in range(int(min(200, max(40, WORK / factor.numel())))):
            outputs = self._spread(inputs, direction)
            if factor.dim() == 3:
                pulled = (factor @ outputs[:, :, None])[:, :, 0]
            else:
                pulled = factor * (factor * outputs).sum(1, keepdim=True)
            product = (self._collect(inputs, pulled) + self.precision * direction) / self.size
            curvature = float(direction @ product)
            if not curvature > 0:
                break
            solution, residual = (
                solution + size / curvature * direction,
                residual - size / curvature * product,
            )
            gains.append(size**2 / curvature)
            gained += gains[-1]
            if sum(gains[-8:]) < 2e-3 * gained:
                break
            scaled = self._preconditioned(residual)
            previous, size = size, float(residual @ scaled)
            direction = scaled + size / previous * direction
        return solution

    @cached_property
    def _information(self) -> tuple[Inputs, Tensor]:
        """Inputs, with their rows' scores [n, P] or, if few are distinct, the sums of their squares [g, P, P]."""
        names = self.sample[0].inputs
        inputs = {name: torch.cat([piece.inputs[name] for piece in self.sample]) for name in names}
        scores = torch.cat(self.scores) * self.rows["count"][self.chosen].sqrt()[:, None]
        if self.network.trunk is None:
            index, first = group(*inputs.values())
            if len(first) * scores.shape[1] < len(scores):
                blocks = scores[index.argsort(stable=True)].split(torch.bincount(index).tolist())
                return {name: own[first] for name, own in inputs.items()}, torch.stack(
                    [b.T @ b for b in blocks]
                )
        return inputs, scores

    @cached_property
    def _diagonal(self) -> list[tuple[Tensor | None, Tensor]]:
        """For each term, a rotation that decorrelates its inputs, and the information's diagonal after it."""
        inputs, factor = self._information
        squares = self._by_head(factor.diagonal(dim1=1, dim2=2) if factor.dim() == 3 else factor.square())
        blocks = []
        for head, term in self.terms:
            given, rotation = inputs.get(term.source), None
            if given is not None and given.is_floating_point() and len(term.gain) == 1:
                rotation = torch.linalg.eigh(given.double().T @ given.double()).eigenvectors.float()
                given = given @ rotation
            squared = {} if given is None else {term.source: given.square() if given.dim() == 2 else given}
            diagonal = term.transposed(squared, squares[head]) * term.gain**2 + term.precision
            blocks.append((rotation, diagonal / self.size))
        return blocks

    def _preconditioned(self, residual: Tensor) -> Tensor:
        return self._flat(
            [
                own / diagonal if rotation is None else rotation @ (rotation.T @ own / diagonal)
                for own, (rotation, diagonal) in zip(self._split(residual), self._diagonal, strict=True)
            ]
        )

    def _every_row(self) -> Iterator[tuple[Inputs, Tensor, Tensor]]:
        if len(self.chosen) == len(self.rows):
            pairs = zip(self.sample, self.scores, strict=True)
            yield from ((piece.inputs, score, piece.rows["count"]) for piece, score in pairs)
            return
        for part in chunks(len(self.rows), PIECE):
            piece = slopes_of(self.network, self.rows.take(part))
            yield piece.inputs, self._mixed(piece, piece.full), piece.rows["count"]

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

    def _spread(self, inputs: Inputs, weights: Tensor) -> Tensor:
        """The heads' outputs under some weights, [n, P]."""
        outputs = weights.new_zeros(len(inputs["action"]), sum(self.widths.values()))
        by_head = self._by_head(outputs)
        for (head, term), own in zip(self.terms, self._split(weights), strict=True):
            by_head[head] += Term.forward(term, inputs, own)
        return outputs

    def _collect(self, inputs: Inputs, values: Tensor) -> Tensor:
        """The adjoint of `_spread`."""
        by_head = self._by_head(values)
        return self._flat([term.transposed(inputs, by_head[head]) * term.gain for head, term in self.terms])

    def _by_head(self, values: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.widths, values.split(list(self.widths.values()), 1), strict=True))

    def _split(self, weights: Tensor) -> list[Tensor]:
        parts = weights.split([term.weight.numel() for _, term in self.terms])
        return [part.view_as(term.weight) for part, (_, term) in zip(parts, self.terms, strict=True)]

    @staticmethod
    def _flat(parts: list[Tensor]) -> Tensor:
        return torch.cat([part.flatten() for part in parts])
