"""Gymnasium's control tasks (Farama Foundation, MIT licence), calm or with a hidden push."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchope import Logs
from torchope.worlds import Gym, World
from torchope.worlds.gym import KICK_NOISE, PRESETS
from torchope.worlds.steering import Dosing, Steering, choose

GAMMA = 0.98
EPISODES, STEPS = 60_000, 450  # of the simulation for a true value. The discount then leaves 0.01%
FIRMNESS, NOISES, LOGGING_NOISE = (0.2, 0.4, 0.6, 0.8, 1.0), (0.1, 0.2, 0.3, 0.4, 0.5), 0.4
SIZES = {"Pendulum-v1": (100, 100), "Acrobot-v1": (100, 200), "CartPole-v1": (200, 200)}
MOVES, EAST, SLIP, GAUGE = 4, 2, 0.3, 0.85


@dataclass(frozen=True)
class Controlled(Gym):
    def policies(self) -> dict[str, Steering | Dosing]:
        return {f"firmness-{firmness}": self._controller(firmness) for firmness in FIRMNESS}

    def asked(self, logs: Logs) -> dict[str, Any]:
        return {name: policy.__call__ for name, policy in self.policies().items()}

    def value(self, policy: str) -> float:
        """From very many episodes side by side, as the estimates are surer than a few thousand would be."""
        random, own, task = np.random.default_rng(0), self.policies()[policy], self._open()
        task.reset(seed=0)
        seen, state = map(
            np.array, zip(*((task.reset()[0], task.state) for _ in range(EPISODES)), strict=True)
        )
        value = 0.0
        for step in range(STEPS):
            action = choose(own(seen), random) if own.actions else own(seen).T
            gust = random.normal(random.choice([-1.0, 1.0], len(seen)), KICK_NOISE)
            state, seen, reward, ended = STEPPED[self.task](
                task, (state + np.outer(gust, self.kick or ())).T, action
            )
            value += GAMMA**step * reward.sum() / EPISODES
            state, seen = state.T[~ended], seen.T[~ended].astype(float)
            if ended.all():
                break
        return float(value)


# For many copies at once: the physical states, what is seen of them, the rewards and the endings.
Step = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def _pendulum(task: Any, state: np.ndarray, action: np.ndarray) -> Step:
    task.state = state
    seen, reward, *_ = task.step(action)
    return task.state, seen, reward, np.zeros(len(reward), dtype=bool)


def _cart_pole(task: Any, state: np.ndarray, action: np.ndarray) -> Step:
    from gymnasium.envs.classic_control.cartpole import CartPoleVectorEnv

    copies: Any = CartPoleVectorEnv(len(action))
    copies.reset(seed=0)
    copies.state = state
    seen, reward, ended, *_ = copies.step(action)
    return copies.state, seen.T, reward, ended


def _acrobot(task: Any, state: np.ndarray, action: np.ndarray) -> Step:
    """One step of Runge and Kutta's on the task's own slopes."""
    slopes = [np.zeros_like(state)]
    for share in (0, 0.5, 0.5, 1):
        slopes.append(np.array(task._dsdt(np.vstack([state + share * task.dt * slopes[-1], action - 1]))[:4]))
    state = state + task.dt * np.tensordot([0, 1, 2, 2, 1], slopes, 1) / 6
    most = np.array([[np.inf], [np.inf], [task.MAX_VEL_1], [task.MAX_VEL_2]])
    first, second, *speeds = state = state.clip(-most, most)
    ended = -np.cos(first) - np.cos(first + second) > 1
    seen = np.array([np.cos(first), np.sin(first), np.cos(second), np.sin(second), *speeds])
    return state, seen, ended - 1.0, ended


STEPPED = {"Pendulum-v1": _pendulum, "CartPole-v1": _cart_pole, "Acrobot-v1": _acrobot}


@dataclass(frozen=True)
class Taxi(World):
    """A gust from the east or the west may take a move's place. The driver steers against it."""

    pushed: bool = False

    @cached_property
    def _rules(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The starts' chances. Then the next state, the reward and the ending, each [S, A]."""
        from gymnasium.envs.toy_text.taxi import TaxiEnv

        task: Any = TaxiEnv()
        steps = np.array([[moves[0][1:] for moves in state.values()] for state in task.P.values()], float)
        return task.initial_state_distrib, steps[..., 0].astype(int), steps[..., 1], steps[..., 2] > 0

    @cached_property
    def _done(self) -> np.ndarray:
        """The chances of what is done, for each gust and each action chosen, [2, A, A]."""
        slips = SLIP * self.pushed * (np.arange(6) < MOVES)[:, None]
        return np.stack([(1 - slips) * np.eye(6) + slips * np.eye(6)[EAST + gust] for gust in (0, 1)])

    @cached_property
    def _best(self) -> np.ndarray:
        (_, following, reward, ends), q = self._rules, np.zeros((500, 6))
        for _ in range(100):
            q = reward + GAMMA * q.max(1)[following] * ~ends
        return np.eye(6)[q.argmax(1)]

    def policies(self) -> dict[str, np.ndarray]:
        return {f"noise-{noise}": (1 - noise) * self._best + noise / 6 for noise in NOISES}

    def asked(self, logs: Logs) -> dict[str, Any]:
        states = np.array(logs._rows.state_columns[0].categories)[logs._rows.states[:, 0].astype(int)]
        return {name: table[states] for name, table in self.policies().items()}

    def value(self, policy: str) -> float:
        start, following, reward, ends = self._rules
        done, steps = self.policies()[policy] @ self._done.mean(0), np.zeros((500, 500))
        np.add.at(steps, (np.arange(500)[:, None], following), done * ~ends)
        return float(start @ np.linalg.solve(np.eye(500) - GAMMA * steps, (done * reward).sum(1)))

    def simulate(self, seed: int) -> Logs:
        (start, following, reward, ends), random = self._rules, np.random.default_rng(seed)
        trajectory, state = np.arange(self.trajectories), random.choice(500, self.trajectories, p=start)
        steps = []
        for _ in range(self.horizon):
            gust = random.integers(2, size=len(state))
            wandering = (1 + 3 * self.pushed * np.eye(6)[EAST + 1 - gust]) / (6 + 3 * self.pushed)
            action = choose((1 - LOGGING_NOISE) * self._best[state] + LOGGING_NOISE * wandering, random)
            at = state, choose(self._done[gust, action], random)
            gauges = gust ^ (random.random((2, len(gust))) > GAUGE)
            steps.append(np.stack([trajectory, state, action, reward[at], following[at], ends[at], *gauges]))
            trajectory, state = trajectory[~ends[at]], following[at][~ends[at]]
        rows = np.concatenate(steps, 1).astype(int)
        names = "trajectory", "state", "action", "reward", "next_state", "terminal", "proxy_1", "proxy_2"
        return Logs.read(dict(zip(names, rows[:, rows[0].argsort(kind="stable")], strict=True)))


def task_of(name: str, pushed: bool) -> Controlled | Taxi:
    if name == "Taxi":
        return Taxi(1_500, 200, pushed)
    kick = tuple(pushed * size for size in PRESETS[name]["kick"])
    return Controlled(*SIZES[name], task=name, kick=kick, confounding=float(pushed))
