"""A stand-in for q that needs no model of the outcomes: the matrix method for misclassification.

Let w be the posterior given only the proxies and the label, p its mean, and C = E[w wᵀ]. Then
E[w | U = u] = C[:, u] / p(u), so p ⊙ C⁻¹w is unbiased for the one-hot U, whatever else the row holds. It can
be negative, and serves only where q enters linearly.

It replaces q where cells are too sparse to model next states, and where outcomes rule levels out, since a
chance that is truly zero can only be overestimated. It cannot serve with proxies that are copied, read the
state or sway the action. Where U lasts, it makes the interval several times wider.
"""

import torch
from torch import Tensor

ROUNDS, SAMPLE = 30, 200_000
BLUR = 0.01  # directions in which the proxies hold less than this share of U's variance are not inverted


def signed_posterior(anchor: Tensor, count: Tensor) -> Tensor:
    """[n, K], from log w up to a constant of the row, [K, n]. Each row stands for `count` rows."""
    share = (count / count.sum()).to(anchor)
    # The formula needs w's prior to be its mean.
    prior = torch.zeros_like(anchor[:, :1])
    every = slice(None, None, len(share) // SAMPLE + 1)
    for _ in range(ROUNDS):
        prior = ((anchor[:, every] + prior).softmax(0) @ share[every]).clamp_min(1e-12).log()[:, None]
    belief = (anchor + prior).softmax(0).T
    root = (share @ belief).clamp_min(1e-12).sqrt()
    scaled = belief / root
    second = scaled.T @ (share[:, None] * scaled)
    blurred = second @ second + BLUR**2 * torch.eye(len(root)).to(belief)
    return (1 + BLUR**2) * scaled @ torch.linalg.solve(blurred, second) * root
