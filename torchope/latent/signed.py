"""A stand-in for q that needs no model of the outcomes, for logs too sparse to fit one.

Let w be the posterior given only the proxies and the label, p its mean, and C = E[w wᵀ]. Then
E[w | U = u] = C[:, u] / p(u), so p ⊙ C⁻¹w is unbiased for the one-hot U, whatever else the row holds. It can
be negative, and serves only where q enters linearly.
"""

import torch
from torch import Tensor

BLUR = 0.01  # directions in which the proxies hold less than this share of U's variance are not inverted


def signed_posterior(belief: Tensor, count: Tensor) -> Tensor:
    """From w, [n, K], with each row standing for `count` rows."""
    share = (count / count.sum()).to(belief)
    root = (share @ belief).clamp_min(1e-12).sqrt()
    scaled = belief / root
    second = scaled.T @ (share[:, None] * scaled)
    blurred = second @ second + BLUR**2 * torch.eye(len(root)).to(belief)
    return (1 + BLUR**2) * scaled @ torch.linalg.solve(blurred, second) * root
