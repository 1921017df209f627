"""The paper's GridWorld: from the bottom left corner to a goal at the top right, and back to the start."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from torchope.logs import Logs
from torchope.worlds.paper import LEVELS, PaperWorld

SIDE = 10
ROW, COLUMN = np.divmod(np.arange(SIDE * SIDE), SIDE)
MOVES = ((1, 0), (0, 1), (-1, 0), (0, -1))  # up, right, down, left, in rows and columns


@dataclass(frozen=True)
class GridWorld(PaperWorld):
    grid: ClassVar[tuple[int, int] | None] = (SIDE, SIDE)

    horizon: int = 200

    def advice(self, logs: Logs) -> str | None:
        if SIDE * SIDE - 1 in self.indices(logs)[0]:
            return None
        whose = "These logs"
        if self.behavior == GridWorld.behavior:
            whose = "The paper's logging policy mostly walks the wrong way, so its logs"
        return (
            f"{whose} never reach the goal, and no method can learn from them what it pays. For logs that do "
            "reach it, run:\n  torchope train env=gridworld env.behavior=0.3"
        )

    def _policy(self, pi: float) -> np.ndarray:
        back, down = pi + LEVELS, 0.5 * pi + LEVELS
        height = (ROW - COLUMN)[:, None]  # above the diagonal
        up = np.select([height < 0, height > 0], [back, 1 - back], 0.5 * back)
        shares = (1 - back) * up, (1 - back) * (1 - up), back * down, back * (1 - down)
        return np.stack(np.broadcast_arrays(*shares), axis=2)

    def _dynamics(self) -> tuple[np.ndarray, np.ndarray]:
        size, level = SIDE * SIDE, LEVELS[:, None]
        transition = np.zeros((size, 2, 4, size))
        for action, (rise, run) in enumerate(MOVES):
            reached = (ROW + rise).clip(0, SIDE - 1) * SIDE + (COLUMN + run).clip(0, SIDE - 1)
            reached[-1] = 0
            transition[np.arange(size), :, action, reached] = 1
        reward = np.tile(np.array([1, 1, -1, -1]) + np.array([20, 30, -30, -40]) * level, (size, 1, 1))
        reward[-1] = 100 + 100 * level
        return transition, reward
