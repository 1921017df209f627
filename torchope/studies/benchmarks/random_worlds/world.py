"""A study with random traits and random coefficients. Its true values come from simulating many people."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from torchope import Logs
from torchope.studies.benchmarks.random_worlds.traits import Traits
from torchope.worlds.steering import choose

GAMMA, FADING = 0.8, 0.65
POPULATION, LONG_RUN, SETTLED = 100_000, 50, 25  # people, and steps, for true values

Policy = Callable[[pd.DataFrame], np.ndarray]


@dataclass(frozen=True, eq=False)
class RandomWorld:
    traits: Traits
    carried: np.ndarray  # [moving, moving]
    pushed: np.ndarray  # [2, moving]: by the confounder, and by the treatment
    seen: np.ndarray  # [columns]: what staff make of the state
    paid: np.ndarray  # [columns]
    effects: np.ndarray  # of treatment: alone, times the state, times the confounder. Then the state's bend

    @classmethod
    def draw(cls, seed: int) -> "RandomWorld":
        random = np.random.default_rng([seed, 0])
        traits = Traits.draw(random)
        moving, columns = len(traits.moving), len(traits.moving + traits.fixed)
        return cls(
            traits,
            np.diag(random.uniform(0.3, 0.65, moving)) + random.uniform(-0.08, 0.08, (moving, moving)),
            random.uniform([[0.0], [-0.5]], [[0.4], [0.0]], (2, moving)),
            random.uniform(-0.2, 0.6, columns),
            random.uniform(-0.5, 0.1, columns),
            random.uniform([-0.2, -0.2, -0.15, -0.15], [0.6, 0.2, 0.15, 0.15]),
        )

    @property
    def settings(self) -> dict[str, Any]:
        """What an analyst would know: the question, and which proxies may have effects of their own."""
        traits = self.traits
        length: dict[str, dict] = {
            "horizon": {"horizon": traits.visits},
            "discounted": {"gamma": GAMMA},
            "average": {},
        }
        roles = {
            "outcome_proxies": ["proxy_1"] * bool(traits.proxy_pays),
            "action_proxies": ["proxy_2"] * bool(traits.proxy_sways),
        }
        return {"objective": traits.objective, **length[traits.objective], **roles}

    @property
    def steps(self) -> float:
        """The most rewards that a value adds up."""
        steps = {"horizon": self.traits.visits, "discounted": 1 / (1 - GAMMA), "average": 1}
        return 1 if self.traits.reward == "event" else steps[self.traits.objective]

    def policies(self) -> dict[str, Policy]:
        traits = self.traits
        middle = float(traits.moving[0] == "skewed" and not traits.grades)

        def mostly(action: np.ndarray) -> np.ndarray:
            return traits.firmness * np.eye(traits.actions)[action] + (1 - traits.firmness) / traits.actions

        def when_high(states: pd.DataFrame) -> np.ndarray:
            return mostly((traits.actions - 1) * (states["state_1"].to_numpy() > middle))

        def seldom(states: pd.DataFrame) -> np.ndarray:
            return mostly(np.zeros(len(states), dtype=int))

        return {"when_high": when_high, "seldom": seldom}

    def logs(self, seed: int) -> Logs:
        traits, random = self.traits, np.random.default_rng([seed, 1])
        staying, visits = np.ones(traits.people, dtype=bool), []
        for step, (visit, sick) in enumerate(self._follow(None, traits.people, traits.visits, random)):
            visit = visit.assign(trajectory=visit.index, step=step)
            visits.append(visit[staying])
            staying &= random.random(traits.people) > 2 * traits.drop_out * expit(sick)
            staying &= (visit["reward"].to_numpy() == 0) | (traits.reward != "event")
        table = pd.concat(visits).sort_values(["trajectory", "step"], ignore_index=True)
        hidden = table.pop("confounder")
        if traits.labelled:
            table["confounder"] = hidden.where(random.random(len(table)) < traits.labelled)
        if traits.visits == 1:
            table["terminal"] = 1
        ending = {"terminal": "reward"} if traits.reward == "event" and traits.visits > 1 else {}
        counts = [f"proxy_{at + 1}" for at, kind in enumerate(traits.proxies) if kind == "count"]
        return Logs.read(table, columns=ending, measurements=counts or None)

    def value(self, policy: Policy) -> float:
        traits, random = self.traits, np.random.default_rng(0)
        steps = traits.visits if traits.objective == "horizon" else LONG_RUN
        # Each step's reward is about as noisy, so fewer steps need more people.
        people = POPULATION * max(1, 5 // steps)
        rewards = np.stack([visit["reward"] for visit, _ in self._follow(policy, people, steps, random)])
        if traits.reward == "event":
            return float(rewards.max(0).mean())
        if traits.objective == "average":
            return float(rewards[SETTLED:].mean())
        return float((GAMMA if traits.objective == "discounted" else 1) ** np.arange(steps) @ rewards.mean(1))

    def _follow(
        self, policy: Policy | None, people: int, steps: int, random: np.random.Generator
    ) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
        """Each visit's rows, under the `policy` or else under staff, and the first state column as read."""
        traits, moving = self.traits, len(self.traits.moving)
        health = self._graded(0.8 * random.normal(size=(people, moving)))
        fixed = random.normal(size=(people, len(traits.fixed)))
        fixed = np.where(np.array(traits.fixed, dtype=str) == "category", np.sign(fixed), fixed)
        hidden, (dose, stock) = self._hidden(None, people, random), np.zeros((2, people))
        for _ in range(steps):
            cause = (np.exp(hidden / 2) - 1.133) / 0.604 if traits.confounder == "skewed" else hidden
            readings = cause + traits.proxy_noise * random.normal(size=(len(traits.proxies), people))
            read = np.hstack([health + traits.blur * random.normal(size=health.shape), fixed])
            visit = self._states(read)
            if policy is None:
                pull = read @ self.seen + traits.sway * cause + traits.proxy_sways * readings[1]
                pull += 2 * traits.habit * dose
                action = choose(softmax(np.outer(pull, np.linspace(0, 1, traits.actions)), 1), random)
                visit = visit.assign(**self._proxies(readings, random), action=action, confounder=cause)
            else:
                action = choose(policy(visit), random)
            dose, sick = action / (traits.actions - 1) - 0.5, health[:, 0]
            mean = np.hstack([health, fixed]) @ self.paid - traits.harm * cause + traits.delay * stock
            mean += self.effects @ [dose, dose * sick, dose * cause, sick**2]
            mean -= traits.proxy_pays * readings[0]
            yield visit.assign(reward=self._paid(mean, random)), read[:, 0]
            health = health @ self.carried + np.stack([cause, dose], 1) @ self.pushed
            health = self._graded(health + 0.55 * random.normal(size=health.shape))
            stock, hidden = FADING * stock + (1 - FADING) * dose, self._hidden(hidden, people, random)

    def _hidden(self, last: np.ndarray | None, people: int, random: np.random.Generator) -> np.ndarray:
        lasts, levels = self.traits.lasts, {"binary": [-1.0, 1.0], "ternary": [-1.25, 0.0, 1.25]}
        if self.traits.confounder in levels:
            fresh = random.choice(levels[self.traits.confounder], people)
            return fresh if last is None else np.where(random.random(people) < lasts, last, fresh)
        fresh = random.normal(size=people)
        return fresh if last is None else lasts * last + (1 - lasts**2) ** 0.5 * fresh

    def _graded(self, health: np.ndarray) -> np.ndarray:
        if not self.traits.grades:
            return health
        stride = 2.4 / (self.traits.grades - 1)
        return ((health.clip(-1.2, 1.2) + 1.2) / stride).round() * stride - 1.2

    def _states(self, read: np.ndarray) -> pd.DataFrame:
        traits, columns = self.traits, {}
        for at, (kind, values) in enumerate(zip(traits.moving + traits.fixed, read.T, strict=True)):
            if kind == "category" or traits.grades:
                values = (values * (1 if kind == "category" else 10)).round().astype(int)
            elif kind == "skewed":
                values = np.exp(0.6 * values)
            columns[f"state_{at + 1}"] = values
        return pd.DataFrame(columns)

    def _proxies(self, readings: np.ndarray, random: np.random.Generator) -> dict[str, np.ndarray]:
        ways: dict[str, Callable[[np.ndarray], np.ndarray]] = {
            "measured": lambda reading: reading,
            "skewed": lambda reading: np.exp(0.7 * reading),
            "count": lambda reading: random.poisson(np.exp(1.5 + 0.4 * reading)),
            "score": lambda reading: np.digitize(reading, [-1.2, -0.4, 0.4, 1.2]),
            "binary": lambda reading: 1 * (reading > 0),
        }
        kinds = enumerate(zip(self.traits.proxies, readings, strict=True))
        return {f"proxy_{at + 1}": ways[kind](reading) for at, (kind, reading) in kinds}

    def _paid(self, mean: np.ndarray, random: np.random.Generator) -> np.ndarray:
        size, kind = len(mean), self.traits.reward
        odds = {"binary": mean, "rare": mean - 5, "event": -mean - np.log(2 * self.traits.visits)}
        if kind in odds:
            return 1.0 * (random.random(size) < expit(odds[kind]))
        if kind == "skewed":
            return np.exp(0.4 * (mean + random.normal(size=size)))
        return mean + (random.standard_t(3, size) / 3**0.5 if kind == "heavy" else random.normal(size=size))
