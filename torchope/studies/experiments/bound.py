"""The paper's bound on the bias that a persistent confounder leaves, under total variation.

    bias ≤ b · mean((|W| + 1) D(φ, φ*))  +  b ‖d(S, U) − d(S)‖₂  +  2 |B(W, μ)|

b is the largest |μ|. φ and d(S) are those that the weights used, φ* is the posterior given the whole
trajectory, and d(S, U) is the exact ratio on the joint chain. D is the largest gap in the mean of a function
bounded by 1, which is Σ_u |φ − φ*|. The norm is taken over the logged rows.
"""

import numpy as np

from torchope.worlds import Tables


def bound_terms(
    tables: Tables,
    policy: np.ndarray,
    trajectory: np.ndarray,
    state: np.ndarray,
    action: np.ndarray,
    blind: np.ndarray,
    ratio: np.ndarray,
    weights: np.ndarray,
) -> dict[str, float]:
    """All but the first two arguments are by row, with states and actions in the world's numbering."""
    largest = np.abs(tables.reward).max()
    whole = smoothed(blind / tables.prior, trajectory, tables.prior, tables.succession)
    wanted, logged = tables.stationary(policy), tables.stationary(tables.behaviour)
    joint = np.divide(wanted, logged, out=np.zeros_like(wanted), where=logged > 0)
    gap = (whole * (joint[state] - ratio[:, None]) ** 2).sum(1)
    means = (policy * tables.reward).sum(2)
    imbalance = weights[:, None] * tables.reward[state, :, action] - ratio[:, None] * means[state]
    return {
        "posterior_term": float(largest * ((np.abs(weights) + 1) * np.abs(blind - whole).sum(1)).mean()),
        "ratio_term": float(largest * np.sqrt(gap.mean())),
        "imbalance_term": float(2 * abs((blind * imbalance).sum(1).mean())),
    }


def smoothed(
    likelihood: np.ndarray, trajectory: np.ndarray, prior: np.ndarray, succession: np.ndarray
) -> np.ndarray:
    """P(U | the row's whole trajectory) by the forward and backward passes, from each row's P(Z | U)."""
    step = np.arange(len(trajectory)) - trajectory.searchsorted(trajectory)
    # The steps past a trajectory's end tell nothing.
    evidence = np.ones((step.max() + 1, trajectory.max() + 1, len(prior)))
    evidence[step, trajectory] = likelihood
    past, future = np.empty_like(evidence), np.ones_like(evidence)
    past[0] = prior
    for now in range(1, len(evidence)):
        past[now] = _normalised(past[now - 1] * evidence[now - 1]) @ succession
        future[-now - 1] = _normalised(future[-now] * evidence[-now]) @ succession.T
    return _normalised((past * evidence * future)[step, trajectory])


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(1, keepdims=True)
