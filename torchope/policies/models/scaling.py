"""Whether an agent of Stable-Baselines3 was trained on scaled observations, and has lost its scaler.

A saved agent holds no VecNormalize, but it keeps the last observations that it was shown. Scaled, those are
about standard normal. Unscaled, they are like the logged states.
"""

from typing import Any

import numpy as np

LOG_ODDS = np.log(100)


def lost_scaler(model: Any, name: str, logged: Any) -> tuple[str, ...]:
    """The caution, if one is due. `logged` holds the logged states as observations."""
    shown, original = getattr(model, "_last_obs", None), getattr(model, "_last_original_obs", None)
    if original is None:
        return ()
    if hasattr(model, "replay_buffer"):
        # These keep an original with or without a scaler, so it takes evidence to accuse them.
        lost = shown is not None and _unscaled(shown, logged) < -LOG_ODDS and _unscaled(original, logged) > 0
    else:
        lost = shown is None or _unscaled(shown, logged) < LOG_ODDS
    caution = (
        f"The policy {name} seems to have been trained under VecNormalize, but came without it and was given "
        "unscaled states, which is right only if it had norm_obs=False. Load the model with "
        "env=VecNormalize.load(...)."
    )
    return (caution,) if lost else ()


def _unscaled(observed: Any, logged: Any) -> float:
    """The log-likelihood ratio of unscaled to scaled. A dictionary may be scaled in part."""
    if isinstance(observed, dict):
        return min(_unscaled(observed[key], logged[key]) for key in observed)
    # Scaling gives float32 fractions.
    if observed.dtype != np.float32 or not (observed % 1).any():
        return np.inf
    mean, spread = logged.mean(0, dtype=float), logged.std(0, dtype=float).clip(1e-6)
    return float(np.sum((observed**2 - ((observed - mean) / spread) ** 2) / 2 - np.log(spread)))
