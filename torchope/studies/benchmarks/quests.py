"""Episodes that pay 1 for ending well, so that the reward follows from the next state and is no view of U.

`Lake` has the rules of Gymnasium's slippery FrozenLake (Farama Foundation, MIT licence).
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from torchope import Logs
from torchope.studies.benchmarks.cases import Case
from torchope.worlds import World
from torchope.worlds.steering import choose

MAP = "SFFFFHFHFFFHHFFG"
HEADINGS = np.array([(0, -1), (1, 0), (0, 1), (-1, 0)])


class Rules(NamedTuple):
    """The levels of U are equally likely. The last two outcomes are endings: a loss, and a win."""

    start: np.ndarray  # [S]
    behaviour: np.ndarray  # [S, K, A]
    outcome: np.ndarray  # [S, K, A, S + 2]
    policies: dict[str, np.ndarray]  # each [S, A]


@dataclass(frozen=True)
class Quest(World):
    proxies: int = 2
    accuracy: float = 0.8  # the chance that a proxy reads the level

    @property
    @abstractmethod
    def rules(self) -> Rules: ...

    def policies(self) -> dict[str, np.ndarray]:
        return self.rules.policies

    def truth(self, policy: str, objective: str, gamma: float) -> float | None:
        rules = self.rules
        return (
            float(rules.start @ _wins(rules.outcome, rules.policies[policy]))
            if objective == "episode"
            else None
        )

    def simulate(self, seed: int) -> Logs:
        rules, random = self.rules, np.random.default_rng(seed)
        size, levels, _ = rules.behaviour.shape
        trajectory, state = (
            np.arange(self.trajectories),
            random.choice(size, self.trajectories, p=rules.start),
        )
        steps = []
        for _ in range(self.horizon):
            level = random.integers(levels, size=len(state))
            action = choose(rules.behaviour[state, level], random)
            after = choose(rules.outcome[state, level, action], random)
            steps.append(np.stack([trajectory, state, level, action, after]))
            trajectory, state = trajectory[after < size], after[after < size]
            if not len(state):
                break
        rows = np.concatenate(steps, 1)
        trajectory, state, level, action, after = rows[:, rows[0].argsort(kind="stable")]
        columns = {"trajectory": trajectory, "state": state, "action": action, "reward": 1.0 * (after > size)}
        columns |= {"next_state": np.where(after < size, after, state), "terminal": after >= size}
        for number in range(self.proxies):
            columns[f"proxy_{number + 1}"] = choose(self._readings[level], random)
        return Logs.read(columns)

    @property
    def _readings(self) -> np.ndarray:
        levels = self.rules.behaviour.shape[1]
        return np.where(np.eye(levels), self.accuracy, (1 - self.accuracy) / (levels - 1))


def _wins(outcome: np.ndarray, policy: np.ndarray) -> np.ndarray:
    """The chance of a win from each state."""
    moves = np.einsum("sa,skat->st", policy, outcome) / outcome.shape[1]
    return np.linalg.solve(np.eye(len(moves)) - moves[:, :-2], moves[:, -1])


@dataclass(frozen=True)
class Lake(Quest):
    """U is the way that the ice will turn the next step, and the logged player often feels it coming."""

    trajectories: int = 2000

    @property
    def rules(self) -> Rules:
        return _lake()


@cache
def _lake() -> Rules:
    safe = [place for place, tile in enumerate(MAP) if tile in "SF"]
    index = np.array([len(safe) + (tile == "G") for tile in MAP])
    index[safe] = range(len(safe))
    turned = HEADINGS[(np.arange(4) + np.arange(-1, 2)[:, None]) % 4]
    reached = (np.stack(np.divmod(safe, 4), 1)[:, None, None] + turned).clip(0, 3) @ [4, 1]
    outcome = np.eye(len(safe) + 2)[index[reached]]
    careful = 0.025 + 0.9 * np.eye(4)[[0, 3, 3, 3, 0, 0, 3, 1, 0, 2, 1]]
    hasty = np.tile([0.05, 0.45, 0.45, 0.05], (len(safe), 1))
    felt = np.eye(4)[(outcome @ np.append(_wins(outcome, careful), [0, 1])).round(9).argmax(2)]
    behaviour = 0.5 * felt + 0.25 * careful[:, None] + 0.25 / 4
    return Rules(np.eye(len(safe))[0], behaviour, outcome, {"careful": careful, "hasty": hasty})


@dataclass(frozen=True)
class Sparse(Quest):
    """Stays in intensive care, with 25 doses. U is a turn for the worse, which draws higher ones.

    Each state has its own few usual doses and dozens of successors, so most cells hold a handful of rows.
    """

    trajectories: int = 6000
    accuracy: float = 0.85
    states: int = 300

    @property
    def rules(self) -> Rules:
        return _sparse(self.states)


@cache
def _sparse(size: int) -> Rules:
    random, severity, dose = np.random.default_rng(0), np.linspace(-1, 1, size), np.linspace(-1, 1, 25)
    worse = np.array([-1.0, 1.0])[:, None]
    habit = 1.5 * random.normal(size=(size, 1, 25)) + severity[:, None, None] * dose
    habit = np.where(habit > np.median(habit, 2, keepdims=True), habit, -np.inf)
    behaviour = softmax(habit + 0.9 * worse * dose, 2)
    harm = severity[:, None, None] + 0.6 * worse + 0.3 * random.normal(size=(size, 1, 25)) - 0.1 * dose
    nearness = -8 * (severity - 0.4 * (severity[:, None, None] + harm)[..., None]) ** 2
    onward = softmax(nearness + 2 * random.normal(size=(size, 1, 1, size)), 3)
    onward = 0.7 * onward + 0.3 * np.eye(size)[:, None, None]
    ways = softmax(np.stack([0 * harm, 1.2 * harm - 4, -2.6 - harm], 3), 3)
    usual = behaviour.mean(1)
    leaning = {"more": usual * np.exp(0.7 * dose), "less": usual * np.exp(-0.7 * dose)}
    policies = {name: own / own.sum(1, keepdims=True) for name, own in leaning.items()}
    outcome = np.concatenate([ways[..., :1] * onward, ways[..., 1:]], 3)
    return Rules(softmax(-2 * severity**2), behaviour, outcome, policies)


@dataclass(frozen=True)
class QuestCase(Case):
    @property
    def world(self) -> Quest:
        return {"lake": Lake, "sparse": Sparse}[self.env](**self.options)

    def _departures(self) -> list[str]:
        pairs = {f"env.{key}": value for key, value in self.options.items()} | self.settings
        return [f"{key}={value}" for key, value in pairs.items()]


LAKE = QuestCase("lake", settings={"objective": "episode", "ratio": "kernel", "levels": 3})
SPARSE = QuestCase("sparse", settings={"objective": "episode", "ratio": "kernel", "levels": 2})
