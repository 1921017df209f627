"""What the paper's two worlds share: the confounder, and policies indexed by one number π."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchope.worlds.tables import Tables, mixed_succession
from torchope.worlds.tabular import TabularWorld
from torchope.worlds.world import is_number, require_number

LEVELS = np.array([0.1, 0.2])
PRIOR = np.array([0.3, 0.7])
MARKOV = np.array([[0.08, 0.92], [0.82, 0.18]])


@dataclass(frozen=True)
class PaperWorld(TabularWorld):
    labeled: float = 0.1
    behavior: float = 0.7

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_pi("env.behavior", self.behavior)

    @abstractmethod
    def _policy(self, pi: float) -> np.ndarray:
        """[S, K, A]"""

    @abstractmethod
    def _dynamics(self) -> tuple[np.ndarray, np.ndarray]:
        """The transitions [S, K, A, S] and the rewards [S, K, A]."""

    def policies(self) -> dict[float, np.ndarray]:
        return {0.1: self._policy(0.1)}

    def offered(self, policy: Any) -> tuple[str, np.ndarray] | None:
        if not is_number(policy):
            return None
        _require_pi("policy", policy)
        return f"pi={policy:g}", self._policy(policy).clip(min=0)

    def _tabulate(self) -> Tables:
        transition, reward = self._dynamics()
        states, _, actions = reward.shape
        return Tables(
            states=tuple(range(states)),
            levels=tuple(LEVELS.tolist()),
            actions=tuple(range(actions)),
            initial=np.eye(states)[0],
            prior=PRIOR.copy(),
            succession=mixed_succession(PRIOR, MARKOV, self.alpha),
            behaviour=self._policy(self.behavior).clip(min=0),
            transition=transition,
            reward=reward,
            ending=np.zeros(states),
        )


def _require_pi(key: str, pi: Any) -> None:
    require_number(key, pi, -LEVELS.min(), 1 - LEVELS.max(), ", so that π + U is a probability")
