"""Fitted Q evaluation by least squares, solved exactly: what training on the same columns could reach."""

import numpy as np

WAVES, RIDGE = 100, 1e-3


def fitted_q(logs: dict[str, np.ndarray], horizon: int, gamma: float) -> float:
    """The discounted value at the starts. Q is linear in random Fourier features, with weights by action."""
    state, policy, random = logs["state"].astype(float), logs["policy"], np.random.default_rng(0)
    state = (state - state.mean(0)) / state.std(0).clip(1e-9)
    angles = state @ random.normal(0, state.shape[1] ** -0.5, (state.shape[1], WAVES))
    features = np.column_stack(
        [np.ones(len(state)), state, np.cos(angles + random.uniform(0, 2 * np.pi, WAVES))]
    )

    def under(chances: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return (chances[:, :, None] * features[rows, None]).reshape(len(rows), -1)

    step = np.arange(len(state)) % horizon
    rows, starts = np.flatnonzero(step < horizon - 1), np.flatnonzero(step == 0)
    taken = under(np.eye(policy.shape[1])[logs["action"][rows]], rows)
    system = taken.T @ (taken - gamma * under(policy[rows + 1], rows + 1))
    weights = np.linalg.solve(system + RIDGE * np.eye(len(system)), taken.T @ logs["reward"][rows])
    return float(under(policy[starts], starts).mean(0) @ weights)
