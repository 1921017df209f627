"""A Gymnasium task in gusty weather. The logging controller feels each gust; the logs hold only two gauges.

A gust blows one way or the other, and adds `kick` to the task's physical state before the step. The
controllers are linear feedback with `gains`. Both are plain numbers, so another task needs no code.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs import Logs
from torchope.worlds.measured import MeasuredWorld, Rule, Values, mean_and_error, settling
from torchope.worlds.steering import Dosing, Steering, choose
from torchope.worlds.world import STICKINESS, generator, is_number, require_number

PRESETS: dict[str, dict[str, tuple[float, ...]]] = {
    "CartPole-v1": {"gains": (0.0, 0.0, 6.0, 1.0), "kick": (0.0, 0.0, 0.0, 0.25)},
    "Acrobot-v1": {"gains": (0.0, 0.0, 0.0, 0.0, -0.5, 1.0), "kick": (0.0, 0.0, 0.0, 0.4)},
    "Pendulum-v1": {"gains": (0.0, 0.0, -0.6), "kick": (0.0, 0.4)},
}
# Each controller's share of the gains.
FIRMNESS, LOGGING_FIRMNESS = {"firm": 1.0, "loose": 0.25}, 0.5
PULL = 1.0
# As shares of half the range of an action that is an amount: a controller's reach, and the logger's noise.
REACH, TREMOR = 0.5, 0.45
KICK_NOISE, GAUGE_NOISE = 0.5, 0.8
COPIES = 200  # of the task, stepped together so that a policy is called on batches
# The simulation for true values: whole episodes until it has this many steps, none longer than LONGEST.
TRUTH_STEPS, LONGEST = 100_000, 1000
SETTLING = 200  # steps, after which such a task is taken to have forgotten its start, if it never ends


class Episode(NamedTuple):
    states: np.ndarray  # one more than the steps
    gust: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    ended: bool


@dataclass(frozen=True)
class Gym(MeasuredWorld):
    endings: ClassVar[bool] = True

    task: str = "CartPole-v1"
    gains: tuple[float, ...] | None = None
    kick: tuple[float, ...] | None = None
    confounding: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("env.confounding", self.confounding, 0, 5)
        # Gymnasium would import what stands before a colon, and this setting can come from a checkpoint.
        if not isinstance(self.task, str) or ":" in self.task:
            raise TorchopeError(f"env.task must be a registered id such as CartPole-v1, not {self.task!r}.")
        for key in ("gains", "kick"):
            given = getattr(self, key)
            numbers = PRESETS.get(self.task, {}).get(key) if given is None else given
            if not (isinstance(numbers, list | tuple) and numbers and all(map(is_number, numbers))):
                raise TorchopeError(
                    f"env.task={self.task} needs env.{key} as a list of numbers, not {given!r}. Give a "
                    "gain for each observed column, and a kick for each entry of the physical state."
                )
            object.__setattr__(self, key, tuple(map(float, numbers)))

    @property
    def _levels(self) -> tuple:
        return ("left", "right")

    @cached_property
    def _space(self) -> Any:
        return self._open().action_space

    @property
    def _actions(self) -> int:
        return int(getattr(self._space, "n", 0))

    def _controller(self, firmness: float) -> Steering | Dosing:
        gains = tuple(firmness * gain for gain in self.gains or ())
        if self._actions:
            return Steering(self._actions, gains)
        low, high = float(self._space.low[0]), float(self._space.high[0])
        return Dosing(((low + high) / 2,), (REACH * (high - low) / 2,), (gains,))

    def policies(self) -> dict[str, Steering | Dosing]:
        return {name: self._controller(firmness) for name, firmness in FIRMNESS.items()}

    def _behaviour(self, states: np.ndarray, confounder: np.ndarray) -> np.ndarray:
        return self._controller(LOGGING_FIRMNESS)(states, PULL * self.confounding * confounder)

    def _logger(self, random: np.random.Generator) -> Rule:
        if self._actions:
            return self._behaviour
        tremor = TREMOR * float(self._space.high[0] - self._space.low[0]) / 2
        return lambda states, gust: random.normal(self._behaviour(states, gust), tremor)

    def simulate(self, seed: int) -> Logs:
        random = generator(seed)
        tasks = self._copies(min(COPIES, self.trajectories), random)
        episodes: list[Episode] = []
        while left := self.trajectories - len(episodes):
            episodes += self._play(tasks[:left], self._logger(random), self.horizon, random)
        paths, gusts, actions, rewards, ended = zip(*episodes, strict=True)
        cut = [path[-1:] for path, over in zip(paths, ended, strict=True) if not over]
        states, gust = np.concatenate([path[:-1] for path in paths] + cut), np.concatenate(gusts)
        rows = self._rows(
            states,
            [f"state_{column}" for column in range(states.shape[1])],
            np.concatenate(actions),
            np.concatenate(rewards),
            np.array([len(reward) for reward in rewards]),
            np.array(ended),
            {f"proxy_{gauge}": random.normal(gust, GAUGE_NOISE) for gauge in (1, 2)},
        )
        return self._logs(self._labelled(rows, gust > 0, self._levels, random), seed)

    def _measure(self, rule: Rule, random: np.random.Generator) -> Values:
        tasks = self._copies(COPIES, random)
        rewards: list[np.ndarray] = []
        ended = True
        while sum(map(len, rewards)) < TRUTH_STEPS:
            episodes = self._play(tasks, rule, LONGEST, random)
            rewards += [episode.reward for episode in episodes]
            ended &= all(episode.ended for episode in episodes)
        if not (self._actions or ended) and all(len(reward) == LONGEST for reward in rewards):
            endless = settling(np.stack(rewards, 1), SETTLING)
            return lambda objective, gamma: None if objective == "episode" else endless(objective, gamma)
        return lambda objective, gamma: _value(rewards, ended, objective, gamma)

    def _play(self, tasks: list, rule: Rule, horizon: int, random: np.random.Generator) -> list[Episode]:
        """One episode on each copy of the task."""
        states = np.array([task.reset()[0] for task in tasks], dtype=float)
        first, gust = states.copy(), random.choice([-1.0, 1.0], len(tasks))
        steps: list[list[tuple]] = [[] for _ in tasks]
        ended, over = np.zeros((2, len(tasks)), dtype=bool)
        for _ in range(horizon):
            if not len(live := np.flatnonzero(~over)):
                break
            answer, space = rule(states[live], gust[live]), self._space
            actions = choose(answer, random) if self._actions else answer.clip(space.low, space.high)
            kicks = np.outer(random.normal(gust[live], KICK_NOISE), self.kick or ())
            for copy, action, kick in zip(live.tolist(), actions.tolist(), kicks, strict=True):
                tasks[copy].state = tasks[copy].state + kick
                seen, reward, terminal, timeout, _ = tasks[copy].step(action)
                states[copy], ended[copy], over[copy] = seen, terminal, terminal or timeout
                steps[copy].append((states[copy].copy(), gust[copy], action, float(reward)))
            stays = random.random(len(tasks)) < (1 - self.alpha) * STICKINESS
            gust = np.where(stays, gust, random.choice([-1.0, 1.0], len(tasks)))
        return [_episode(*parts) for parts in zip(first, steps, ended.tolist(), strict=True)]

    def _copies(self, count: int, random: np.random.Generator) -> list:
        tasks = [self._open() for _ in range(count)]
        for task in tasks:
            task.reset(seed=int(random.integers(2**63)))
        return tasks

    def _open(self) -> Any:
        """The bare task: `horizon` takes the place of its time limit."""
        try:
            import gymnasium
        except ImportError:
            raise TorchopeError("env=gym needs Gymnasium. Install it: pip install gymnasium") from None
        try:
            task: Any = gymnasium.make(self.task, disable_env_checker=True).unwrapped
        except (gymnasium.error.Error, ImportError) as error:
            raise TorchopeError(f"Gymnasium cannot make env.task={self.task}: {error}") from None
        seen, _ = task.reset(seed=0)
        discrete = isinstance(task.action_space, gymnasium.spaces.Discrete) and task.action_space.start == 0
        amount = isinstance(task.action_space, gymnasium.spaces.Box) and task.action_space.shape == (1,)
        amount = amount and task.action_space.is_bounded()
        if not (discrete or amount) or np.ndim(seen) != 1 or np.ndim(getattr(task, "state", 0)) != 1:
            raise TorchopeError(
                f"env.task={self.task} cannot be confounded. Choose one with discrete actions or one "
                "bounded amount, a vector of observations and a vector `state` for gusts to push, such as "
                "MountainCar-v0 or Pendulum-v1."
            )
        for key, size in (("gains", len(seen)), ("kick", len(task.state))):
            if len(getattr(self, key)) != size:
                raise TorchopeError(
                    f"env.{key} needs {size} numbers for {self.task}, not {getattr(self, key)}."
                )
        return task


def _episode(first: np.ndarray, steps: list[tuple], ended: bool) -> Episode:
    states, gust, action, reward = map(np.array, zip(*steps, strict=True))
    return Episode(np.vstack([first, states]), gust, action, reward, ended)


def _value(
    rewards: list[np.ndarray], ended: bool, objective: str, gamma: float
) -> tuple[float, float] | None:
    """From each episode's rewards. Episodes that were cut short leave it unknown, unless discounted away."""
    if objective == "discounted" and (ended or gamma**LONGEST < 1e-4):
        return mean_and_error(np.array([gamma ** np.arange(len(reward)) @ reward for reward in rewards]))
    if objective == "horizon" and (ended or gamma <= LONGEST):
        return mean_and_error(np.array([reward[: int(gamma)].sum() for reward in rewards]))
    if not ended:
        return None
    returns, lengths = np.array([(reward.sum(), len(reward)) for reward in rewards]).T
    if objective == "episode":
        return mean_and_error(returns)
    rate = returns.sum() / lengths.sum()
    return mean_and_error(rate + (returns - rate * lengths) / lengths.mean())
