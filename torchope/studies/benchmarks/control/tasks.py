"""Gymnasium's control tasks (Farama Foundation, MIT licence), calm or with a hidden push, and five targets."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchope import Logs
from torchope.worlds import Gym, World
from torchope.worlds.gym import PRESETS
from torchope.worlds.steering import Dosing, Steering, choose

GAMMA = 0.98
EPISODES, STEPS = (
    800,
    350,
)  # of the simulation for a true value, beyond which the discount leaves a thousandth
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
        random, own = np.random.default_rng(0), self.policies()[policy]
        episodes = self._play(self._copies(EPISODES, random), lambda states, _: own(states), STEPS, random)
        return float(np.mean([GAMMA ** np.arange(len(one.reward)) @ one.reward for one in episodes]))


@dataclass(frozen=True)
class Taxi(World):
    """A gust from the east or the west may take a move's place. The driver feels it, and steers against it."""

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
