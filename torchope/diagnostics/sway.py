"""How strongly known things sway the action, on the scale of the bounds' Γ, and whether a hidden sway lasts.

A thing's strength is the factor by which knowing it multiplies or divides the odds of an action. It is taken
at the 95th percentile over the rows, since the very largest is mostly noise.
"""

import torch
from torch import Tensor

from torchope.diagnostics.independence import LEAST_PAIRS, Dependence
from torchope.features.grouping import group, subsample
from torchope.features.transitions import Transitions

SHARE, BINS, ROWS = 0.95, 5, 20_000
LEAST_CHANCE = 1e-3
LEAST_CORRELATION, SIGNIFICANT = 0.03, 4.0


def column_strength(values: Tensor, measured: bool, action: Tensor, actions: int) -> float:
    """Against knowing nothing. A measurement is cut into fifths, and what is missing is a value too."""
    known = values[~values.isnan()]
    if measured and len(known):
        edges = known.quantile(torch.linspace(0, 1, BINS + 1).to(known)[1:-1])
        values = torch.bucketize(values.contiguous(), edges).where(~values.isnan(), -1)
    index, first = group(values)
    counts = (
        torch.bincount(index * actions + action, minlength=len(first) * actions).view(-1, actions).double()
    )
    rows, overall = counts.sum(1, keepdim=True), counts.sum(0) / len(action)
    gap = (_log_odds((counts + overall) / (rows + 1)) - _log_odds(overall)).abs()
    error = (rows * overall * (1 - overall)).clamp_min(1e-9).rsqrt()
    return _high((gap - 2 * error).clamp_min(0), rows * overall)


def confounder_strength(behaviour: Tensor, usual: Tensor, belief: Tensor) -> float:
    """Against knowing the state. At some rows: π_b [n, K, A], its mean over the levels [n, A], and q."""
    gap = (_log_odds(behaviour) - _log_odds(usual)[:, None]).abs()
    return _high(gap, belief[..., None] * usual[:, None])


def actions_recur(data: Transitions, behaviour: Tensor) -> bool:
    """Whether one step's action foretells the next one's, beyond what the state does. π_b is [m, A].

    It cannot if all that sways the action besides the state is drawn afresh.
    """
    later = data.follows.nonzero()[:, 0]
    if len(later) < LEAST_PAIRS:
        return False
    later = later[subsample(len(later), ROWS, 0, later.device)]
    before, after = (
        torch.nn.functional.one_hot(data.action[rows], data.actions) - behaviour[data.state[rows]]
        for rows in (later - 1, later)
    )
    weight = data.weight[later]
    spreads = [(weight * residual.square().sum(1)).mean().sqrt() for residual in (before, after)]
    products = weight * (before * after).sum(1) / (spreads[0] * spreads[1]).clamp_min(1e-300)
    dependence = Dependence.of(products, SIGNIFICANT, LEAST_CORRELATION)
    return dependence.found and dependence.correlation > 0


def _log_odds(chance: Tensor) -> Tensor:
    return chance.logit(LEAST_CHANCE)


def _high(log_factors: Tensor, mass: Tensor) -> float:
    ordered, order = log_factors.flatten().sort()
    below = mass.flatten()[order].cumsum(0)
    return float(ordered[torch.searchsorted(below, SHARE * below[-1])].exp())
