"""The influence function of the latent fit, by the delta method in the heads' weights θ.

With s a row's score and I the information, one row moves the fit by I⁻¹s / n. So it moves any figure with
gradient g by sᵀd / n, where d = I⁻¹g (Newey and McFadden, 1994, section 6). For independent rows
I = E[s sᵀ] + Λ / n, with Λ the prior's precision. In a chain, Louis's formula (1982) gives it.

By the mean value theorem the fit errs by H⁻¹(s̄ − Λθ / n), where H is the curvature of these very logs, which
equals I only in the mean. To first order in I − H, the figure errs by

    dᵀs̄ + rᵀs̄ − dᵀΛθ / n,   with r = I⁻¹(I − H) d.

The second term is a product of two noises, and counts where there are many weights or weak proxies. Its
variance is added as if it were independent of the first. The last has the prior variance dᵀΛd / n².

A step of Fisher scoring, v = I⁻¹s̄ at the fit, takes out what training left undone. Its length is
α = vᵀIv / vᵀHv, at most 1, so it adds α dᵀs̄. A second would add α dᵀ(s̄ − αHv) = α ((1 − α) dᵀs̄ + α rᵀs̄),
which is counted as an error.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchope.features.folds import Clusters
from torchope.features.grouping import subsample, total
from torchope.features.kernels import PIECE
from torchope.latent.columns.continued import Continued
from torchope.latent.columns.observed import Observed
from torchope.latent.network import LatentNetwork
from torchope.latent.signed import signed_posterior
from torchope.latent.terms import flat
from torchope.latent.uncertainty.information import Information, conjugate_gradients, information
from torchope.latent.uncertainty.linear import Heads
from torchope.latent.uncertainty.scores import ChainScores, row_scores

SAMPLE_ROWS, SAMPLE_VALUES = 200_000, 60_000_000
CHAIN_ROUNDS = 6
NOISE_DAMPING = 0.02  # a row. Many mixtures of normals give one noise, so I is singular in their weights
SECOND_ORDER = "latent second order"
NUDGE = 0.03  # standard errors, over which H is measured


class FitError(NamedTuple):
    influence: Tensor  # [n], of a row of weight 1. Its weighted mean is the step's correction
    terms: dict[str, Tensor]  # what that leaves out, as loadings on independent errors. Each is linear in g
    full_step: float  # dᵀs̄, which shows how unfinished the training is


class DeltaMethod:
    """`index` is each transition's place in `rows`. I and g come from a sample of at most `most` rows."""

    def __init__(
        self, network: LatentNetwork, rows: Observed | Continued, index: Tensor, seed: int, most: int
    ) -> None:
        self.network, self.rows, self.index = network, rows, index
        self.parts = self._drawn(min(most, SAMPLE_ROWS, SAMPLE_VALUES // network.outputs), seed)
        self.sample = [row_scores(network, rows.take(part)) for part in self.parts]
        self.scores = [piece.scores for piece in self.sample]
        self.count = torch.cat([piece.rows["count"] for piece in self.sample])
        self.size = float(self.count.sum())

    def error(
        self,
        in_levels: Tensor,
        in_steps: Tensor | None,
        variance: float,
        weight: Tensor,
        clusters: Clusters | None,
    ) -> FitError:
        """What the fit's error does to mean(Σ_u in_levels · signed posterior).

        `in_levels`, [n, K], is a score's gradient in the posterior. In a chain the figure also has
        Σ q(u) ξ(u' | u) in_steps(u, u'). Both hold the rows' weights. `variance` is that of the rest of a
        row's influence, and says how exact the solves must be. Without `clusters`, r is taken to be 0.
        """
        gradient = self.gradient(in_levels, in_steps)
        direction = self.solve(gradient, 1e-5 * variance)
        ways = [direction]
        if clusters:
            bend = self.observed_curvature(direction, float(gradient @ direction))
            ways.append(self.information.solve(gradient - bend, 1e-3 * variance))
        moves, done = direction.new_zeros(2, len(self.rows)), 0
        for heads, score in self._every_row():
            for line, way in zip(moves, ways, strict=False):
                line[done : done + len(score)] = (score * heads.apply(way)).sum(1)
            done += len(score)
        influence, second_order = (line[self.index].double() for line in moves)
        first, second = (weight @ line / len(weight) for line in (influence, second_order))
        terms = {
            "latent shrinkage": (self.network.precision.sqrt() * direction).double() / len(weight),
            "latent step": self.step_length * first.lerp(second, self.step_length)[None],
        }
        if clusters:
            parts = total(weight * (second_order - second), clusters.of_row, clusters.count) / len(weight)
            terms[SECOND_ORDER] = parts * clusters.inflation
        return FitError(influence - (1 - self.step_length) * first, terms, float(first))

    @cached_property
    def step_length(self) -> float:
        """α. A network that was stopped early takes its noise for wider than it is, so I understates H."""
        slope = self._summed(self.scores) / self.size
        step = self.solve(slope, 1e-5)
        square = float(slope @ step)
        curvature = float(step @ self.observed_curvature(step, square))
        return square / curvature if curvature > square > 0 else 1.0

    def observed_curvature(self, direction: Tensor, square: float) -> Tensor:
        """H · direction, from the change in the scores along it. `square` is its squared length under I."""
        if not square > 0:
            return torch.zeros_like(direction)
        weights = self.network.weights().detach()
        step = NUDGE / (self.size * square) ** 0.5
        self.network.assign(weights + step * direction)
        try:
            pairs = zip(self.sample, self.scores, strict=True)
            change = self._summed(score - piece.again().scores for piece, score in pairs)
        finally:
            self.network.assign(weights)
        return change / (step * self.size) + self.information.precision * direction

    def gradient(self, in_levels: Tensor, in_steps: Tensor | None) -> Tensor:
        in_levels = total(in_levels, self.index, len(self.rows)).div_(self.size)
        if self.network.plan.signed:
            return self._signed_gradient(in_levels, in_steps)
        pairs = zip(self.sample, self.parts, strict=True)
        return self._collected(
            piece.gradient(in_levels[part], self._into(part, in_steps)) for piece, part in pairs
        )

    def solve(self, goal: Tensor, negligible: float) -> Tensor:
        return self.information.solve(goal, negligible)

    def left_to_gain(self) -> float:
        """The log likelihood a row that a step to the mode would gain, beyond what overfitting explains."""
        gradient = -self.network.precision * self.network.weights().detach() * self.size / len(self.index)
        gradient += self._summed(self.scores)
        gain = float(self.information.solve(gradient / self.size, 1e-4) @ gradient) / 2
        return (gain - min(len(gradient), self.size / 10)) / self.size

    @cached_property
    def information(self) -> Information:
        """As if the rows were independent."""
        return self.damped(0.0)

    def damped(self, damping: float) -> Information:
        mixtures = {f"{part}_noise" for part in self.sample[0].rows.layout if part != "action"}
        noise = flat(
            [torch.full_like(term.weight, head in mixtures) for head, term in self.network.every_term]
        )
        dampings = damping + NOISE_DAMPING * self.size * noise
        names = self.sample[0].heads.inputs
        inputs = {name: torch.cat([piece.heads.inputs[name] for piece in self.sample]) for name in names}
        return information(Heads(self.network, inputs), torch.cat(self.scores), self.count, dampings)

    def _drawn(self, most: int, seed: int) -> list[Tensor]:
        return list(subsample(len(self.rows), most, seed, self.index.device).split(PIECE))

    def _into(self, part: Tensor, in_steps: Tensor | None) -> Tensor | None:
        """`in_steps` of the transitions that lead into some rows, each from the row before."""
        if in_steps is None:
            return None
        before = torch.searchsorted(self.index, (part - 1).to(self.index)).clamp(max=len(self.index) - 1)
        return in_steps[before] * (self.index[before] == part - 1)[:, None, None] / self.size

    def _signed_gradient(self, in_levels: Tensor, in_steps: Tensor | None) -> Tensor:
        """The signed posterior reads only the proxies' emissions."""
        if in_steps is not None:
            in_levels = (
                in_levels + total(in_steps.sum(1).to(in_levels), self.index + 1, len(self.rows)) / self.size
            )
        with torch.enable_grad():
            anchor = torch.cat([piece.anchor for piece in self.sample], 1).double().requires_grad_()
            figure = (signed_posterior(anchor, self.count) * in_levels[torch.cat(self.parts)]).sum()
            pulls = (
                torch.autograd.grad(figure, anchor)[0].float().split([len(part) for part in self.parts], 1)
            )
        heads = [head for head in self.network.heads if head.startswith("proxy")]
        return self._collected(
            piece.in_outputs(pull, {head: piece.by_level[head] for head in heads}, {})
            for piece, pull in zip(self.sample, pulls, strict=True)
        )

    def _summed(self, scores: Iterable[Tensor]) -> Tensor:
        pairs = zip(self.sample, scores, strict=True)
        return self._collected(score * piece.rows["count"][:, None] for piece, score in pairs)

    def _collected(self, outputs: Iterable[Tensor]) -> Tensor:
        pairs = zip(self.sample, outputs, strict=True)
        return torch.stack([piece.heads.collect(values) for piece, values in pairs]).sum(0)

    def _every_row(self) -> Iterator[tuple[Heads, Tensor]]:
        if len(self.count) == len(self.rows):
            return zip((piece.heads for piece in self.sample), self.scores, strict=True)
        pieces = (row_scores(self.network, self.rows.take(part)) for part in self.rows.pieces())
        return ((piece.heads, piece.scores) for piece in pieces)


class ChainDeltaMethod(DeltaMethod):
    sample: list[ChainScores]  # type: ignore[assignment]

    def solve(self, goal: Tensor, negligible: float) -> Tensor:
        """By conjugate gradients, which the information of independent rows preconditions."""
        plain = self.information
        rounds = CHAIN_ROUNDS if plain.dense else CHAIN_ROUNDS // 3

        def product(direction: Tensor) -> Tensor:
            curvature = self._collected(piece.curvature(direction) for piece in self.sample)
            return curvature / self.size + plain.precision * direction

        return conjugate_gradients(
            product, goal, lambda residual: plain.solve(residual, negligible), rounds, 300 * negligible, 1
        )

    def _drawn(self, most: int, seed: int) -> list[Tensor]:
        pieces, device = self.rows.pieces(), self.index.device
        drawn = subsample(len(pieces), max(1, len(pieces) * most // len(self.rows)), seed, device)
        return [torch.arange(pieces[i].start, pieces[i].stop, device=device) for i in drawn.tolist()]


def delta_method(
    network: LatentNetwork, rows: Observed | Continued, index: Tensor, seed: int, most: int = SAMPLE_ROWS
) -> DeltaMethod:
    kind = ChainDeltaMethod if network.plan.form.chained else DeltaMethod
    return kind(network, rows, index, seed, most)
