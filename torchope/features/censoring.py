"""Inverse probability of censoring weights (Robins, Rotnitzky and Zhao 1994).

A row may hide its outcome, or show that it went on and hide the next state. If that depends only on what the
row shows, then with C = 1 where a part was seen and c the chance of that, E[(C / c) Y] = E[Y].

c is a logistic regression on the row's columns, with an intercept for each cell that starts at the cell's
share of such rows. The weights are then scaled so that each cell keeps its mass.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.features.grouping import rows_of, subsample, total

SAMPLE, MOST_TERMS, MOST_CATEGORIES, ROUNDS = 20_000, 24, 32, 10
LEAST_CHANCE = 0.02


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each is [n]."""

    outcome_weight: Tensor  # one over the chance that the outcome was seen, and 0 where it was not
    move_weight: Tensor  # the same for the next state of a row that went on, and 1 at an ending
    stranded: Tensor  # bool: it hides a part that no row like it shows

    def take(self, index: Tensor | slice) -> "FollowUp":
        return FollowUp(*(rows_of(values, index) for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Covariate:
    """A column on which censoring may depend. NaN marks what is missing."""

    values: Tensor
    categories: int = 0  # for a measurement
    place: Tensor | None = None  # of each row among the values, if they are not one a row

    def terms(self, rows: Tensor, sample: Tensor) -> Tensor:
        """[rows, a few]. A missing value gets the `sample`'s mean, since censoring itself may blank it."""
        values, usual = (self.values[at if self.place is None else self.place[at]] for at in (rows, sample))
        mean = self._terms(usual, usual)[~usual.isnan()].mean(0).nan_to_num(0.0)
        return self._terms(values, usual).where(~values.isnan()[:, None], mean)

    def _terms(self, values: Tensor, usual: Tensor) -> Tensor:
        """Indicators, or a measurement standardised as the `usual` values are, and its size."""
        if self.categories:
            codes = torch.arange(min(self.categories, MOST_CATEGORIES), device=values.device)
            return (values[:, None] == codes).double()
        centre = usual.nanmean()
        spread = (usual - centre).abs().nanmean().clamp_min(1e-300)
        score = ((values - centre) / spread).nan_to_num(0.0).clamp(-5, 5)
        return torch.stack([score, score.abs()], 1)


def censoring_weights(
    shown: Tensor, mass: Tensor, cell: Tensor, covariates: Sequence[Covariate]
) -> tuple[Tensor, Tensor]:
    """C / c, and whether c is as good as 0. Rows of no `mass` are not at risk."""
    cells = int(cell.max()) + 1
    at_risk = total(mass, cell, cells)
    chance = (total(mass * shown, cell, cells) / at_risk.clamp_min(1e-300))[cell]
    rows = ((mass > 0) & (chance > 0) & (chance < 1)).nonzero()[:, 0]
    if len(rows) and covariates:
        chance[rows] = _regressed(shown, mass, chance.logit(), cell, rows, covariates)
    weights = shown / chance.clamp_min(LEAST_CHANCE)
    weights *= (at_risk / total(mass * weights, cell, cells).clamp_min(1e-300))[cell]
    return weights, ~shown & (mass > 0) & (chance < LEAST_CHANCE)


def _regressed(
    shown: Tensor, mass: Tensor, offset: Tensor, cell: Tensor, rows: Tensor, covariates: Sequence[Covariate]
) -> Tensor:
    """c at `rows`, by Newton's method, with a standard normal prior on the terms of highest score."""
    sample = rows[subsample(len(rows), SAMPLE, 0, rows.device)]
    outcome, weight, usual = shown[sample].double(), mass[sample] / mass[sample].mean(), offset[sample]

    def strength(terms: Tensor) -> float:
        centred = terms - terms.mean(0)
        return float(
            ((weight * (outcome - usual.sigmoid())) @ centred / (centred.norm(dim=0) + 1)).abs().max()
        )

    strongest = sorted(covariates, key=lambda column: -strength(column.terms(sample, sample)))[:MOST_TERMS]

    def design(at: Tensor) -> Tensor:
        terms = torch.cat([column.terms(at, sample) for column in strongest], 1)
        return torch.nn.functional.pad(terms, (1, 0), value=1.0)

    inputs = design(sample)
    slopes, prior = inputs.new_zeros(inputs.shape[1]), torch.eye(inputs.shape[1]).to(inputs)
    moved, cells = offset.new_zeros(int(cell.max()) + 1), cell[sample]
    for _ in range(ROUNDS):
        # A cell's share holds what its rows' columns do, so it gives way as their slopes take that up.
        fitted = (usual + moved[cells] + inputs @ slopes).sigmoid()
        pull, stiffness = (
            total(weight * part, cells, len(moved)) for part in (outcome - fitted, fitted * (1 - fitted))
        )
        moved += ((pull - moved) / (stiffness + 1)).clamp(-1, 1)
        fitted = (usual + moved[cells] + inputs @ slopes).sigmoid()
        curvature = inputs.T @ ((weight * fitted * (1 - fitted))[:, None] * inputs) + prior
        step = torch.linalg.solve(curvature, (weight * (outcome - fitted)) @ inputs - slopes)
        # Where censoring is rare, a whole first step would overshoot.
        slopes += step / ((inputs @ step).abs().max() / 4).clamp_min(1)
    return torch.cat(
        [offset[part] + moved[cell[part]] + design(part) @ slopes for part in rows.split(SAMPLE)]
    ).sigmoid()
