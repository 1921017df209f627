"""The best average reward of any policy that reads only the state, from a world's own equations."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.optimize import minimize

from torchope.studies.benchmarks.cases import Case
from torchope.studies.store import Record
from torchope.worlds import dose, drift
from torchope.worlds.tables import Tables
from torchope.worlds.tabular import TabularWorld

AXIS = np.linspace(-4, 4, 65)
GRID = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), -1).reshape(-1, 2)  # of a world's two state columns
SHOCKS = np.array([[-1.0], [1.0]])
THRUSTS, DOSES = np.eye(3), np.linspace(0, dose.MOST, 26)


def ceiling(case: Case, seed: int) -> Record:
    if isinstance(world := case.world, TabularWorld):
        return {"value": best_value(world.tables)}
    best = on_grid(best_doses(), DOSES) if isinstance(world, dose.Dose) else on_grid(best_thrusts())
    return {"value": case.target(best, world.simulate(seed)).truth}


def best_value(tables: Tables, proxy: np.ndarray | None = None) -> float:
    """The best policy may be random where the confounder lasts, so all are searched, from several starts.

    It may also read a `proxy`, whose readings have these chances at each level, [K, W].
    """
    (states, _, actions), proxy = tables.behaviour.shape, np.ones((1, 1)) if proxy is None else proxy

    def loss(odds: np.ndarray) -> float:
        odds = odds.reshape(states, -1, actions)
        return -tables.value(proxy @ (odds / odds.sum(2, keepdims=True)))

    starts = (np.tile(own, states * proxy.shape[1]) for own in (np.ones(actions), *np.eye(actions).clip(0.1)))
    return -min(float(minimize(loss, own, bounds=[(1e-9, 1)] * len(own)).fun) for own in starts)


def best_thrusts() -> np.ndarray:
    """The action at each point of GRID, for `drift` with its default keys."""
    states, thrust = GRID[:, None, None], np.arange(-1.0, 2)
    moves = drift._mean_move(states, SHOCKS, thrust)
    return _best_choices(moves, drift.MOVE_NOISE, drift._mean_reward(states, SHOCKS, thrust))


def best_doses() -> np.ndarray:
    """Likewise for `dose`."""
    states, given = GRID[:, None, None], DOSES[:, None]
    pain = 0.6 * states[..., 0] + 0.4 * SHOCKS - 0.7 * (dose._relief(given) - 1)
    residue = 0.7 * states[..., 1] + 0.5 * (DOSES / 50 - 0.8)
    return _best_choices((pain, residue), dose.MOVE_NOISE, dose._mean_reward(states, SHOCKS, given))


def _best_choices(moves: Iterable[np.ndarray], noise: float, reward: np.ndarray) -> np.ndarray:
    """By relative value iteration, from each column's mean next value and the reward, [GRID, SHOCKS, A]."""
    densities = (np.exp(-0.5 * ((AXIS - mean[..., None]) / noise) ** 2) for mean in moves)
    first, second = (own / own.sum(-1, keepdims=True) for own in densities)
    worth = np.zeros((len(AXIS), len(AXIS)))
    for _ in range(30):
        q = (reward + np.einsum("...i,...i", first, np.tensordot(second, worth.T, 1))).mean(1)
        worth = q.max(1).reshape(worth.shape) - q.max()
    return q.argmax(1)


def on_grid(actions: np.ndarray, answers: np.ndarray = THRUSTS) -> Callable[[np.ndarray], np.ndarray]:
    """The policy that takes the action of the nearest point of GRID."""

    def policy(states: np.ndarray) -> np.ndarray:
        row, column = np.searchsorted((AXIS[1:] + AXIS[:-1]) / 2, states.T)
        return answers[actions[row * len(AXIS) + column]]

    return policy
