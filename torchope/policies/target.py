"""A policy, laid out over the logged states and actions."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Target:
    """The policy to evaluate, at each of the m states of the logs."""

    name: str
    probabilities: np.ndarray  # [m, L, A] float64; L is 1 unless the policy depends on the confounder
    # [m]: the probability of actions that the logs never show; `probabilities` is renormalised without them.
    unlogged: np.ndarray | None = None
    truth: float | None = None
    truth_error: float | None = None
    notes: tuple[str, ...] = ()  # how it was read
    cautions: tuple[str, ...] = ()  # why it may not be the policy that was meant: each is a warning
