"""The mean reward of each cell (s, u, a) of a table, shrunk towards what it shares with other cells.

An effect with prior variance τ², seen in n rows of noise σ², has the posterior mean sum / (n + σ² / τ²). Both
variances come from the logs, by the method of moments (empirical Bayes; Efron and Morris 1973).
"""

import torch
from torch import Tensor

from torchope.features.actions import ActionTerms


def shrunk_rewards(
    counts: Tensor, sums: Tensor, squares: float, terms: ActionTerms | None
) -> tuple[Tensor, Tensor]:
    """Centred rewards [m, K, A], and at each state the variance of the cells' effects.

    A reward is the sum of effects of (u, a), of s and of the cell, the last two shrunk by empirical Bayes.
    If the action has `terms`, that of (u, a) leans on the sum of its parts' effects.
    """
    seen = counts > 1e-9
    within = squares - float((sums.square() / counts)[seen].sum())
    noise = max(within, 1e-9 * squares, 1e-300) / max(float(counts.sum() - counts.clamp(max=1).sum()), 1)
    rows, paid = counts.sum(0), sums.sum(0)
    if terms is None:
        mean = (paid + 0.01 * paid.sum(0) / rows.sum(0).clamp_min(1e-9)) / (rows + 0.01)
    else:
        mean = _from_parts(rows, paid, terms)
    # A state may show the effects of (u, a) more or less strongly, or not at all, as where only a goal pays.
    at_state = counts.sum((1, 2), keepdim=True)
    pattern = mean - (counts * mean).sum((1, 2), keepdim=True) / at_state.clamp_min(1e-9)
    pattern = pattern / ((counts * pattern**2).sum() / counts.sum()).sqrt().clamp_min(1e-9 * noise**0.5)
    left = sums - counts * mean
    for term in (torch.ones_like(at_state), pattern):
        sizes, products = (part.sum((1, 2), keepdim=True) for part in (counts * term**2, left * term))
        mean = mean + term * _shrunk_effects(sizes, products, noise)
    effects = _shrunk_effects(counts, sums - counts * mean, noise)
    known = counts.clamp(max=1)
    spreads, cells = (known * effects**2).sum((1, 2)), known.sum((1, 2))
    return mean + effects, (spreads + spreads.sum() / cells.sum()) / (cells + 1)


def _from_parts(rows: Tensor, paid: Tensor, terms: ActionTerms) -> Tensor:
    """A ridge regression at each level, [K, A]. The terms' variances hold joint effects back most."""
    design = terms.coefficients * terms.variances.sqrt()
    gram = design.T @ (rows[:, :, None] * design) + torch.eye(design.shape[1]).to(design)
    return torch.linalg.solve(gram, paid @ design) @ design.T


def _shrunk_effects(counts: Tensor, sums: Tensor, noise: float) -> Tensor:
    seen = counts > 1e-9
    explained = float((sums.square() / counts)[seen].sum())
    # Some spread is always allowed, so that enough rows overrule the shared model.
    spread = (
        max(explained - noise * float(counts.clamp(max=1).sum()), 0) / max(float(counts.sum()), 1)
        + noise / 100
    )
    return sums / (counts + max(noise / spread, 1e-3))
