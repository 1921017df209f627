"""A panel of people at their visits, with the weak signals of a real study.

A normal confounder moves the reward by less than its noise, and three proxies read it with errors as large.
Treatment helps, and goes more often to those who are doing badly. Each key adds one trait of such studies.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchope.logs import Logs
from torchope.worlds.measured import MeasuredWorld, Rule, Values, settling
from torchope.worlds.steering import Steering
from torchope.worlds.world import STICKINESS, generator, require_number

POLICIES = {"when_high": Steering(2, (3.0,)), "seldom": Steering(2, (), -2.5)}
COLUMNS = ["state_1", "state_2", "state_3", "state_age", "state_income"]
CARRIED = np.array([[0.5, 0.1, -0.1], [0.0, 0.45, 0.0], [0.05, -0.05, 0.4]])
SHOCK, RELIEF = np.array([0.35, 0.15, 0.3]), np.array([0.3, 0.35, 0.25])
MOVE_NOISE, REWARD_NOISE, PROXY_NOISE, FADING = 0.55, 0.95, 0.8, 0.65
PEOPLE, SETTLING, SETTLED = 100_000, 40, 10  # for true values


class Visit(NamedTuple):
    """What is known when a treatment is chosen."""

    states: np.ndarray
    confounder: np.ndarray
    proxies: np.ndarray
    last_action: np.ndarray  # NaN at the first
    natural: np.ndarray  # what staff would do


# From a visit to each person's chance of treatment.
Chooser = Callable[[Visit], np.ndarray]


@dataclass(frozen=True)
class Panel(MeasuredWorld):
    horizon: int = 20
    confounding: float = 1.0
    lasts: float = 0.0
    skewed: bool = False
    proxy_pays: float = 0.0
    proxy_sways: float = 0.0
    lab_values: bool = False
    delay: float = 0.0
    blur: float = 0.0
    habit: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("env.lasts", self.lasts, 0, 1)
        for key in ("confounding", "proxy_pays", "proxy_sways", "delay", "blur", "habit"):
            require_number(f"env.{key}", getattr(self, key), 0, 5)

    @property
    def _levels(self) -> None:
        return None

    def policies(self) -> dict[str, Steering]:
        return POLICIES

    def simulate(self, seed: int) -> Logs:
        random, size = generator(seed), self.trajectories
        *steps, (after, _, _) = self.follow(lambda visit: visit.natural, size, self.horizon + 1, random)
        visits, action, reward = zip(*steps, strict=True)
        states, confounder, proxies, action, reward = (
            np.stack(parts, 1).reshape(size * self.horizon, -1)
            for parts in (*list(zip(*visits, strict=True))[:3], action, reward)
        )
        lengths, named = (
            np.full(size, self.horizon),
            {f"proxy_{at + 1}": one for at, one in enumerate(proxies.T)},
        )
        rows = self._rows(
            np.vstack([states, after.states]),
            COLUMNS,
            action[:, 0],
            reward[:, 0],
            lengths,
            lengths < 0,
            named,
        )
        return self._logs(self._labelled(rows, confounder[:, 0], None, random), seed)

    def follow(
        self, choose: Chooser, people: int, steps: int, random: np.random.Generator
    ) -> Iterator[tuple[Visit, np.ndarray, np.ndarray]]:
        """Each visit, with its actions and rewards."""
        health, traits, normal = (
            0.8 * random.normal(size=(people, 3)),
            random.normal(size=(people, 2)),
            random.normal(size=people),
        )
        action, stock, kept = (
            np.full(people, np.nan),
            np.zeros(people),
            max(self.lasts, STICKINESS * (1 - self.alpha)),
        )
        for _ in range(steps):
            # A lognormal with σ = ½, standardised.
            hidden = (np.exp(normal / 2) - 1.133) / 0.604 if self.skewed else normal
            readings = hidden[:, None] + PROXY_NOISE * random.normal(size=(people, 3))
            states = np.hstack([health + self.blur * random.normal(size=(people, 3)), traits])
            pull = self.proxy_sways * readings[:, 1] + self.habit * np.nan_to_num(2 * action - 1)
            natural = 1 * (random.random(people) < self._behaviour(states, hidden, pull)[:, 1])
            visit = Visit(states, hidden, self._reported(readings, random), action, natural)
            action = 1 * (random.random(people) < choose(visit))
            reward = (
                action * (0.25 + 0.15 * health[:, 0])
                - 0.4 * health[:, 0]
                - 0.15 * traits[:, 0]
                - 0.6 * hidden
            )
            reward += (
                self.delay * stock
                - self.proxy_pays * readings[:, 0]
                + REWARD_NOISE * random.normal(size=people)
            )
            yield visit, action, reward
            health = (
                health @ CARRIED
                + np.outer(hidden, SHOCK)
                - np.outer(action - 0.5, RELIEF)
                + 0.15 * np.tanh(2 * health[:, [1, 2, 0]])
            )
            health += MOVE_NOISE * random.normal(size=(people, 3))
            stock = FADING * stock + (1 - FADING) * action
            normal = kept * normal + (1 - kept**2) ** 0.5 * random.normal(size=people)

    def values_of(self, choose: Chooser, random: np.random.Generator) -> Values:
        return settling(
            (reward for *_, reward in self.follow(choose, PEOPLE, SETTLING + SETTLED, random)), SETTLING
        )

    def _behaviour(
        self, states: np.ndarray, confounder: np.ndarray, pull: np.ndarray | float = 0.0
    ) -> np.ndarray:
        chance = 1 / (1 + np.exp(-0.5 * states[:, 0] - 0.9 * self.confounding * confounder - pull))
        return np.stack([1 - chance, chance], 1)

    def _measure(self, rule: Rule, random: np.random.Generator) -> Values:
        if rule == self._behaviour:
            return self.values_of(lambda visit: visit.natural, random)
        return self.values_of(lambda visit: rule(visit.states, visit.confounder)[:, 1], random)

    def _essentials(self) -> Panel:
        return replace(self, trajectories=1, horizon=1, labeled=0.0, lab_values=False)

    def _reported(self, readings: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """As lab values, they are a skewed amount, a count and a score from 0 to 3."""
        if not self.lab_values:
            return readings
        count, score = (
            random.poisson(np.exp(1 + readings[:, 1] / 2)),
            np.digitize(readings[:, 2], [-1, 0.2, 1.4]),
        )
        return np.stack([np.exp(readings[:, 0]), count, score], 1)
