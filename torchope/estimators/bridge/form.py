"""Which terms a bridge has: the linear ones, and then products and bends as far as held-out moments ask.

A form is fitted to the reward plus the logging policy's value of the next state, so it knows no target.
A bridge with the residual r has the loss E[E[r | g]²] = max E[2 h r − h²], over critics h that are linear in
the instruments g. A group of terms proposes the critic: what it would change on the other folds, as g
predicts it. It joins if that critic wins on the held-out rows, with the prior variance at which it wins most.

An effect too faint to be seen in one step still adds up over many, or over the range of a dose. There the
simple groups are never left out, only held near 0, and the interval counts what they may hold.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.estimators.bridge.design import BEND, Design, Factor
from torchope.estimators.bridge.first_stage import FirstStage
from torchope.features.folds import Folds
from torchope.features.regressions import gram_of

DISCOUNT = 0.9
FOLDS = 4
MOST_TERMS, MOST_PROXY_TERMS = 64, 32  # of a kind of product
FREE = 0.01  # the penalty of a linear term, in rows
SIZES = (0.01, 0.1, 1.0, 10.0, 100.0)  # the variance of a group's effect, over the noise's
LEAST_SIZE = 0.1  # of a simple group: one variable's bends, or two variables' linear products
HURDLE = 6.0  # noise variances that a group must gain, which noise alone does about one time in a hundred


@dataclass(frozen=True, eq=False)
class Form:
    terms: Tensor  # [3, p]: see `Design.logged`
    penalty: Tensor  # [p]: a coefficient's prior variance is noise² over this
    noise: float
    tangled: bool = False  # held-out moments asked for products of a proxy and a bend


def first_stage_slopes(gram: Tensor, cross: Tensor) -> Tensor:
    """The regression of some columns on the instruments, from Σ g gᵀ and Σ g xᵀ."""
    steadied = gram + torch.diag_embed(1e-8 * gram.diagonal(dim1=-2, dim2=-1) + 1e-8)
    return torch.linalg.solve(steadied, cross)


def choose_form(design: Design, stage: FirstStage, seed: int) -> Form:
    terms, groups, simple = _candidates(design, stage.outcome)
    moments, sizes = _Moments.of(design, stage, terms, seed), groups.new_tensor(SIZES)
    twisted = (terms[2] > 0) & (
        (design.state.degrees[terms[0]] == BEND) | (design.action.degrees[terms[1]] == BEND)
    )
    hurdles = HURDLE + (sizes / sizes[0]).log10()
    adds_up = bool(design.data.moved.any()) or design.data.dose is not None
    # Of each coefficient, over the noise's.
    variance = groups[0] / FREE + LEAST_SIZE * adds_up * groups[1:][simple].sum(0)
    variance[0] = torch.inf
    noise = moments.noise(variance)
    tangled = False
    for group in groups[1:]:
        trials = sizes[:, None] * group
        gain, best = (moments.gains(variance, trials) - hurdles * noise**2).max(0)
        if gain > 0:
            variance = variance + trials[best]
            noise = moments.noise(variance)
            tangled |= bool(group[twisted].any())
    return Form(terms[:, variance > 0], 1 / variance[variance > 0], noise, tangled)


@dataclass(frozen=True, eq=False)
class _Moments:
    """Sums over the sample, with the outcome as the last column of x."""

    gram: Tensor  # [folds, p, p]: of g gᵀ
    cross: Tensor  # [folds, p, p + 1]: of g xᵀ
    squares: Tensor  # [p + 1, p + 1]: the mean of x xᵀ

    @classmethod
    def of(cls, design: Design, stage: FirstStage, terms: Tensor, seed: int) -> "_Moments":
        data, sample, folds = design.data, design.sample, Folds.of(design.data, seed, FOLDS)
        root, outcome = (data.weight * data.outcome_weight)[sample, None].sqrt(), outcome_of(design)[:, None]
        sums = []
        for fold in range(folds.count):
            inside = folds.of_row[sample] == fold
            g = root[inside] * design.logged(terms, stage.action, sample[inside])
            x = root[inside] * torch.cat(
                [design.logged(terms, stage.outcome, sample[inside]), outcome[inside]], 1
            )
            sums.append((gram_of(g), g.T @ x, gram_of(x)))
        gram, cross, squares = map(torch.stack, zip(*sums, strict=True))
        return cls(gram, cross, squares.sum(0) / root.square().sum())

    def gains(self, variance: Tensor, added: Tensor) -> Tensor:
        """How far the held-out loss falls with each row of `added` prior variances."""
        gram, cross = self._among(variance + added[0])
        kept = variance + added[0] > 0
        slopes = first_stage_slopes(gram.sum(0) - gram, (cross.sum(0) - cross)[..., :-1])
        normal = slopes.mT @ (cross.sum(0) - cross)
        penalties = 1 / torch.cat([variance[None], variance + added])[:, None, kept].clamp_min(1e-30)
        fits = torch.linalg.solve(normal[..., :-1] + torch.diag_embed(penalties), normal[None, ..., -1:])
        critic = slopes @ (fits[1:] - fits[0])
        missed = cross[..., -1:] - cross[..., :-1] @ fits[0]
        return (critic * (2 * missed - gram @ critic)).sum((1, 2, 3))

    def noise(self, variance: Tensor) -> float:
        """The standard deviation of the residuals."""
        gram, cross = (sums.sum(0) for sums in self._among(variance))
        normal = first_stage_slopes(gram, cross[:, :-1]).T @ cross
        fit = torch.zeros_like(variance)
        fit[variance > 0] = torch.linalg.solve(
            normal[:, :-1] + torch.diag(1 / variance[variance > 0]), normal[:, -1]
        )
        residual = torch.nn.functional.pad(fit, (0, 1), value=-1.0)
        return float((residual @ self.squares @ residual).clamp_min(0)) ** 0.5

    def _among(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        kept = (variance > 0).nonzero()[:, 0]
        return self.gram[:, kept][..., kept], self.cross[:, kept][
            ..., torch.cat([kept, kept.new_tensor([-1])])
        ]


def _candidates(design: Design, proxy: Factor) -> tuple[Tensor, Tensor, Tensor]:
    """The terms; each group's prior variances for an effect of size 1, [groups, p]; and which are simple.

    The first group is the linear terms. Any other holds the products of some variables, with or without
    bends, and the simpler products of the same variables. The constant is the first term.
    """
    factors = design.state, design.action, proxy
    places = design.data.state[design.sample], design.sample, design.sample
    terms = torch.cartesian_prod(
        *(torch.arange(factor.values.shape[1]).to(design.sample) for factor in factors)
    ).T
    alone = design.state.alone[terms[0]] | proxy.alone[terms[2]]
    terms = terms[:, ~alone | ((terms > 0).sum(0) == 1)]
    degrees = torch.stack([factor.degrees[at] for factor, at in zip(factors, terms, strict=True)])
    squares = [
        factor.values[rows].double().square().mean(0) for factor, rows in zip(factors, places, strict=True)
    ]
    size = squares[0][terms[0]] * squares[1][terms[1]] * squares[2][terms[2]]
    linear = degrees.sum(0) <= 1
    traits = torch.cat([degrees > 0, (degrees == BEND).any(0, keepdim=True)]).T
    kinds = traits[~linear].unique(dim=0)
    kinds = kinds[kinds.sum(1).argsort(stable=True)]
    kept = linear.clone()
    for kind in kinds:
        members = ((traits == kind).all(1) & ~linear).nonzero()[:, 0]
        most = MOST_PROXY_TERMS if kind[2] else MOST_TERMS
        kept[members[size[members].argsort(descending=True, stable=True)[:most]]] = True
    groups = ((traits[kept] <= kinds[:, None]).all(2) & ~linear[kept]).double()
    return (
        terms[:, kept],
        torch.cat([linear[None, kept], groups / (groups @ size[kept])[:, None]]),
        kinds.sum(1) <= 2,
    )


def outcome_of(design: Design) -> Tensor:
    """R + γ V(S') on the sample, by least-squares temporal differences. An unseen S' is taken to be S."""
    data = design.data.take(design.sample)
    here, there = (design.state.values[state].double() for state in (data.state, data.next_state))
    there *= DISCOUNT * ~data.terminal[:, None]
    weighted = here.T * (data.weight * data.outcome_weight)
    system = weighted @ (here - there) + torch.diag(design.state.degrees.bool().double())
    # With no endings, a constant in the rewards is one in the values, and would only swamp the rest.
    reward = data.reward - data.reward.mean() * ~data.terminal.any()
    return reward + there @ torch.linalg.solve(system, weighted @ reward)
