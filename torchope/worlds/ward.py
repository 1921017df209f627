"""A hospital ward, where staff dose the patients who look frail and the logs omit how they looked.

A dose helps everyone, but frailty harms more than a dose helps, so in the logs dosing looks harmful.
The state is the severity of the illness, from 0 to 7.
"""

from dataclasses import dataclass

import numpy as np

from torchope.worlds.tables import Tables, mixed_succession
from torchope.worlds.tabular import TabularWorld
from torchope.worlds.world import STICKINESS, require_number, require_whole

SIZE = 8
# These three broadcast to [S, K, A].
SEVERITY = np.linspace(0, 1, SIZE)[:, None, None]
FRAIL = np.array([1.0, 0.0])[:, None]
DOSE = np.array([1.0, 0.0])

PRIOR = np.array([0.4, 0.6])
PROXIES = (np.array([[0.2, 0.8], [0.85, 0.15]]), np.array([[0.25, 0.75], [0.8, 0.2]]))
DOSING = {"treat": 0.75 + 0.2 * SEVERITY, "wait": 0.05 + 0.2 * SEVERITY}


@dataclass(frozen=True)
class Ward(TabularWorld):
    confounding: float = 1.0
    proxies: int = 1
    discharge: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("env.confounding", self.confounding, 0, 5)
        require_whole("env.proxies", self.proxies, 0, len(PROXIES))
        require_number("env.discharge", self.discharge, 0, 1)

    def policies(self) -> dict[str, np.ndarray]:
        return {name: _policy(dosing) for name, dosing in DOSING.items()}

    def _tabulate(self) -> Tables:
        urge = SEVERITY - 0.5 + 1.8 * self.confounding * (2 * FRAIL - 1)
        markov = STICKINESS * np.eye(2) + (1 - STICKINESS) * PRIOR
        return Tables(
            states=tuple(range(SIZE)),
            levels=("frail", "robust"),
            actions=("dose", "watch"),
            initial=np.array([0, 0, 1, 2, 2, 2, 1, 0]) / 8,
            prior=PRIOR.copy(),
            succession=mixed_succession(PRIOR, markov, self.alpha),
            behaviour=_policy(1 / (1 + np.exp(-urge))),
            transition=_transition(),
            reward=3 - 2 * SEVERITY - 2.5 * FRAIL + DOSE * (0.2 + 0.4 * SEVERITY + 0.2 * FRAIL),
            ending=self.discharge * (1 - 0.8 * SEVERITY.ravel()),
            reward_noise=1.0,
            proxies=PROXIES[: self.proxies],
        )


def _policy(dosing: np.ndarray) -> np.ndarray:
    return np.concatenate([dosing, 1 - dosing], axis=2)


def _transition() -> np.ndarray:
    """Severity moves by at most two grades, and is drawn towards the middle."""
    change = np.arange(SIZE) - np.arange(SIZE)[:, None, None, None]
    trend = 1.4 * (FRAIL - 0.4) - 0.5 * (DOSE - 0.5) - 1.6 * (SEVERITY - 0.5)
    weights = np.exp(-0.5 * (change - trend[..., None]) ** 2) * (abs(change) <= 2)
    return weights / weights.sum(3, keepdims=True)
