"""The directions of many columns that foretell some targets, however little those directions vary.

Let Z be the columns' principal components, each scaled to length 1, so that loud and faint count alike. The
regression of a target y is Z diag(s) Zᵀ y. Neighbouring components form blocks that grow geometrically, and
each block keeps the share s of its coefficients that noise does not explain: the blockwise Stein rule
(Cavalier and Tsybakov 2001). So a direction that stands out costs a few weights, and one that is lost among
the faint ones is found by a ridge regression on those.

A row's prediction never rests on its own fold's targets. Those are replaced by their predictions until
nothing changes, which gives the regression on the other folds alone.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.features.encoding import standardised
from torchope.features.folds import Folds
from torchope.features.grouping import subsample, total
from torchope.features.regressions import gram_of, ridge

ROWS = 30_000
ROUNDING = 1e-6  # the share of the largest variance that single precision can tell from none
GROWTH, PASSES, LEAST_NOISE = 1.3, 8, 0.05
SIGNIFICANT = 4.5  # standard errors. Folds teach each other, which can double the variance
KNOTS = (-1.6, -0.8, 0.0, 0.8, 1.6)


@dataclass(frozen=True, eq=False)
class Components:
    """Of m points, from the n at which there are targets."""

    points: Tensor  # [m, p], centred
    rows: Tensor  # the places among the n of those that teach
    taught: Tensor  # [rows, p]: their points
    axes: Tensor  # [p, r], the loudest first: Z = taught @ axes

    @classmethod
    def of(cls, points: Tensor, at: Tensor, seed: int) -> "Components":
        """`at`, [n], is each row's point."""
        rows = subsample(len(at), ROWS, seed, at.device)
        taught = points[at[rows]]
        wide = taught.shape[1] > len(taught)
        squares, axes = torch.linalg.eigh(gram_of(taught.T if wide else taught))
        kept = max(1, int((squares > ROUNDING * squares[-1]).sum()))
        squares, axes = squares.flip(0)[:kept].clamp_min(ROUNDING), axes.flip(1)[:, :kept]
        axes = taught.T @ axes / squares if wide else axes / squares.sqrt()
        return cls(points, rows, taught, axes)

    def leading(self, count: int) -> Tensor:
        """[m, up to count], each with variance 1."""
        return self.points @ self.axes[:, :count] * len(self.rows) ** 0.5

    def foretold(self, targets: Tensor, folds: Folds) -> Tensor:
        """At every point and without each fold, [m, folds, t]. The targets, [n, t], are standardised."""
        targets = targets[self.rows].to(self.axes)
        # A target that holds all of a direction's signal shows it far better than several that share it.
        coefficients = self._coefficients(targets)
        turn = torch.linalg.svd(_stein(coefficients, 1.0) * coefficients, full_matrices=False).Vh
        held = folds.of_row[self.rows, None] == torch.arange(folds.count, device=targets.device)
        held = held.repeat_interleave(len(turn), 1)
        known, taught = (targets @ turn.T).repeat(1, folds.count) * ~held, 1 - held.float().mean(0)
        coefficients = self._coefficients(known)
        explained = (_stein(coefficients, taught) * coefficients).square().sum(0) / len(known)
        shares = _stein(coefficients, (taught - explained).clamp_min(LEAST_NOISE))
        for _ in range(PASSES):
            filled = known + held * (self.taught @ (self.axes @ (shares * coefficients)))
            coefficients = self._coefficients(filled)
        foretold = self.points @ (self.axes @ (shares * coefficients))
        return (foretold.view(-1, folds.count, len(turn)) @ turn).double()

    def _coefficients(self, targets: Tensor) -> Tensor:
        return self.axes.T @ (self.taught.T @ targets)


def _stein(coefficients: Tensor, noise: Tensor | float) -> Tensor:
    """s, [r, J]. A block must pass its noise by two standard errors."""
    rank = torch.arange(1, len(coefficients) + 1, device=coefficients.device)
    block = (rank.log() / math.log(GROWTH)).long()
    sizes = torch.bincount(block)[block, None]
    energy = total(coefficients.square(), block, int(block[-1]) + 1)[block] / sizes
    return (1 - noise / energy).where(energy > noise * (1 + (8 / sizes).sqrt()), 0.0)


def whitened(targets: Tensor) -> Tensor:
    """Uncorrelated columns of variance 1 with the same span, so that nothing counts twice."""
    targets = standardised(targets)
    variances, axes = torch.linalg.eigh(targets.T @ targets / len(targets))
    kept = variances > 1e-3
    return targets @ (axes[:, kept] / variances[kept].sqrt()) if kept.any() else targets[:, :1]


@dataclass(frozen=True, eq=False)
class CrossFitting:
    """Which of m points each of n rows has, and which predictions each point may use."""

    at: Tensor  # [n]
    folds: Folds
    fold: Tensor  # [m]
    cluster: Tensor  # [n], for tests

    def held_out(self, foretold: Tensor) -> Tensor:
        """From [m, folds, …] to each point's, by the folds that it is not in."""
        return foretold[torch.arange(len(foretold), device=foretold.device), self.fold]

    def noise(self, foretold: Tensor) -> float:
        """The jackknife's variance of the leading direction of the predictions, as a share of its own."""
        scores = foretold @ torch.linalg.svd(self.held_out(foretold), full_matrices=False).Vh[0]
        scores = _on_one_scale(scores)
        return float((self.folds.count - 1) * scores.var(1, correction=0).mean() / scores.var())

    def extended(self, codes: Tensor, foretold: Tensor, targets: Tensor, most: int) -> Tensor:
        """`codes`, [m, k], with further directions of the predictions, up to `most` in all.

        They are a reduced-rank regression's. Each must foretell its target beyond any curves in those before.
        """
        news = beyond(codes[self.at], self.held_out(foretold)[self.at])
        for axis in torch.linalg.svd(news, full_matrices=False).Vh[: max(most - codes.shape[1], 0)]:
            code = standardised(self.held_out(_on_one_scale(foretold @ axis)))[:, None]
            pair = torch.cat([code[self.at], targets @ axis[:, None]], 1)
            if evidence(beyond(codes[self.at], pair).prod(1), self.cluster) < SIGNIFICANT:
                break
            codes = torch.cat([codes, code], 1)
        return codes


def _on_one_scale(scores: Tensor) -> Tensor:
    """Each column with the same quantiles. A scale of its own would be an error that lasts through a fold."""
    lines = scores.T.contiguous()
    ordered = lines.sort().values
    ranks = torch.searchsorted(ordered, lines) + torch.searchsorted(ordered, lines, right=True)
    return ordered.mean(0)[(ranks - 1) // 2].T


def beyond(codes: Tensor, values: Tensor) -> Tensor:
    """What a sum of curves in the standardised codes leaves of some values."""
    bends = (codes[:, :, None] - codes.new_tensor(KNOTS)).relu().flatten(1)
    design = torch.cat([values.new_ones(len(values), 1), codes, bends], 1)
    return values - design @ ridge(design, values, 1e-6)


def evidence(values: Tensor, cluster: Tensor) -> float:
    """By how many standard errors their mean lies above 0."""
    errors = total(values - values.mean(), cluster, int(cluster.max()) + 1)
    return float(values.sum() / errors.norm().clamp_min(1e-9))
