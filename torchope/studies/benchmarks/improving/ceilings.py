"""The best average reward of any policy that reads only the state, from a world's own equations."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from torchope.studies.benchmarks.cases import Case
from torchope.studies.store import Record
from torchope.worlds import drift
from torchope.worlds.tables import Tables
from torchope.worlds.tabular import TabularWorld

AXIS = np.linspace(-4, 4, 65)
GRID = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), -1).reshape(-1, 2)  # of the boat's position and heel


def ceiling(case: Case, seed: int) -> Record:
    if isinstance(world := case.world, TabularWorld):
        return {"value": best_value(world.tables)}
    return {"value": case.target(on_grid(best_thrusts()), world.simulate(seed)).truth}


def best_value(tables: Tables) -> float:
    """The best policy may be random where the confounder lasts, so all are searched, from several starts."""
    states, _, actions = tables.behaviour.shape

    def loss(odds: np.ndarray) -> float:
        odds = odds.reshape(states, 1, actions)
        return -tables.value(odds / odds.sum(2, keepdims=True))

    starts = (np.tile(own, states) for own in (np.ones(actions), *np.eye(actions).clip(0.1)))
    return -min(float(minimize(loss, own, bounds=[(1e-9, 1)] * len(own)).fun) for own in starts)


def best_thrusts() -> np.ndarray:
    """The action at each point of GRID, by relative value iteration, for `drift` with its default keys."""
    states, current, thrust = GRID[:, None, None], np.array([[-1.0], [1.0]]), np.arange(-1.0, 2)
    densities = (
        np.exp(-0.5 * ((AXIS - mean[..., None]) / drift.MOVE_NOISE) ** 2)
        for mean in drift._mean_move(states, current, thrust)
    )
    position, heel = (own / own.sum(-1, keepdims=True) for own in densities)
    reward, worth = drift._mean_reward(states, current, thrust), np.zeros((len(AXIS), len(AXIS)))
    for _ in range(30):
        q = (reward + (np.tensordot(position, worth, 1) * heel).sum(-1)).mean(1)
        worth = q.max(1).reshape(worth.shape) - q.max()
    return q.argmax(1)


def on_grid(actions: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The policy that takes the action of the nearest point of GRID."""

    def policy(states: np.ndarray) -> np.ndarray:
        row, column = np.searchsorted((AXIS[1:] + AXIS[:-1]) / 2, states.T)
        return np.eye(3)[actions[row * len(AXIS) + column]]

    return policy
