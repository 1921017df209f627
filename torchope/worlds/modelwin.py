"""C-ModelWin: a choice in state 0 leads to a win (state 1) or a loss (state 2), and then back."""

from dataclasses import dataclass

import numpy as np

from torchope.worlds.paper import LEVELS, PaperWorld


@dataclass(frozen=True)
class ModelWin(PaperWorld):
    def _policy(self, pi: float) -> np.ndarray:
        second = pi + LEVELS
        return np.tile(np.stack([1 - second, second], axis=1), (3, 1, 1))

    def _dynamics(self) -> tuple[np.ndarray, np.ndarray]:
        level = LEVELS[:, None]
        win = np.array([0.7, 0.3]) + level
        transition = np.zeros((3, 2, 2, 3))
        transition[0, :, :, 1], transition[0, :, :, 2] = win, 1 - win
        transition[1:, :, :, 0] = 1
        reward = np.zeros((3, 2, 2))
        reward[1], reward[2] = 10 + 20 * level, -10 - 20 * level
        return transition, reward
