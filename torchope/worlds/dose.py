"""A painkiller in milligrams. Staff see flares that the logs omit, and give more during one.

The drug helps, less with each milligram, and builds up. A flare harms more, so in the logs high doses look
harmful. The state is the pain and the drug's residue.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchope.logs import Logs
from torchope.worlds.measured import MeasuredWorld, Rule, Values, settling
from torchope.worlds.steering import Dosing
from torchope.worlds.world import STICKINESS, generator, require_choice, require_number, require_whole

MOST = 100.0
# For each drug: the middle dose, how far a policy strays from it, and its gains on the state.
POLICIES = {
    "generous": ((56.0, 14.0, (0.8, -0.4)), (45.0, 10.0, (0.5, 0.0))),
    "sparing": ((24.0, 9.0, (1.0, 0.0)), (30.0, 0.0, (0.0, 0.0))),
}
MOVE_NOISE, REWARD_NOISE, PROXY_NOISE = 0.4, 0.6, 1.2
PATIENTS, SETTLING, SETTLED = 8000, 40, 160


@dataclass(frozen=True)
class Dose(MeasuredWorld):
    trajectories: int = 500
    drugs: int = 1
    shape: str = "skewed"
    confounder: str = "discrete"
    confounding: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole("env.drugs", self.drugs, 1, 2)
        require_choice("env.shape", self.shape, ("skewed", "humped", "withheld"))
        require_choice("env.confounder", self.confounder, ("discrete", "continuous"))
        require_number("env.confounding", self.confounding, 0, 5)

    @property
    def _levels(self) -> tuple | None:
        return ("calm", "flare") if self.confounder == "discrete" else None

    def policies(self) -> dict[str, Dosing]:
        return {name: Dosing(*zip(*own[: self.drugs], strict=True)) for name, own in POLICIES.items()}

    def _behaviour(self, states: np.ndarray, confounder: np.ndarray) -> np.ndarray:
        """The urge to dose."""
        return (0.5 * states[:, 0] + self.confounding * confounder)[:, None]

    def _logger(self, random: np.random.Generator) -> Rule:
        return lambda states, flare: self._given(self._behaviour(states, flare), random)

    def _given(self, urge: np.ndarray, random: np.random.Generator) -> np.ndarray:
        noise, chance = (
            random.standard_normal((len(urge), self.drugs)),
            random.random((len(urge), self.drugs)),
        )
        if self.shape == "humped":
            doses = np.where(chance < 1 / (1 + np.exp(-urge)), 62, 26) + 3 * urge + 9 * noise
        else:
            doses = 38 * np.exp(0.25 * urge + 0.45 * noise)
            doses *= self.shape != "withheld" or chance > 1 / (1 + np.exp(1.5 + urge))
        return doses.clip(0, MOST)

    def simulate(self, seed: int) -> Logs:
        random = generator(seed)
        steps = list(self._treat(self._logger(random), self.trajectories, self.horizon, random))
        states, flare, doses = (np.stack([step[part] for step in steps], 1) for part in range(3))
        reward = _mean_reward(states, flare, doses) + REWARD_NOISE * random.standard_normal(flare.shape)
        lengths, flare = np.full(self.trajectories, self.horizon), flare.ravel()
        rows = self._rows(
            np.concatenate([states.reshape(-1, 2), steps[-1][3]]),
            ["state_pain", "state_residue"],
            doses.reshape(-1, self.drugs),
            reward.ravel(),
            lengths,
            lengths < 0,
            {f"proxy_{test}": random.normal(flare, PROXY_NOISE) for test in (1, 2)},
        )
        return self._logs(
            self._labelled(rows, flare > 0 if self._levels else flare, self._levels, random), seed
        )

    def _treat(self, rule: Rule, patients: int, steps: int, random: np.random.Generator) -> Iterator[tuple]:
        """Each step's states, flares, doses and next states."""
        states, flare = 0.7 * random.standard_normal((patients, 2)), self._fresh(patients, random)
        for _ in range(steps):
            doses = rule(states, flare).clip(0, MOST)
            pain = 0.6 * states[:, 0] + 0.4 * flare - 0.7 * (_relief(doses) - 1)
            residue = 0.7 * states[:, 1] + 0.5 * (doses.mean(1) / 50 - 0.8)
            moved = np.stack([pain, residue], 1) + MOVE_NOISE * random.standard_normal((patients, 2))
            yield states, flare, doses, moved
            kept = random.random(patients) < (1 - self.alpha) * STICKINESS
            states, flare = moved, np.where(kept, flare, self._fresh(patients, random))

    def _fresh(self, size: int, random: np.random.Generator) -> np.ndarray:
        return random.choice([-1.0, 1.0], size) if self._levels else random.standard_normal(size)

    def _measure(self, rule: Rule, random: np.random.Generator) -> Values:
        # Flares have mean 0, so adding them only cuts noise.
        steps = self._treat(rule, PATIENTS, SETTLING + SETTLED, random)
        return settling((_mean_reward(*step[:3]) + step[1] for step in steps), SETTLING)


def _relief(doses: np.ndarray) -> np.ndarray:
    """Each drug's levels off, and two work best together."""
    each = 2 * doses / (doses + 40)
    return each.mean(-1) + 0.2 * (doses.shape[-1] - 1) * (each - 1).prod(-1)


def _mean_reward(states: np.ndarray, flare: np.ndarray, doses: np.ndarray) -> np.ndarray:
    pain, residue = states[..., 0], states[..., 1]
    harm = 0.5 * np.logaddexp(0, 1.5 * pain) + 0.2 * residue**2 + 0.25 * (doses.mean(-1) / 50) ** 2
    return _relief(doses) * (1 + 0.2 * np.tanh(pain)) - harm - flare * (1 + 0.2 * np.tanh(residue))
