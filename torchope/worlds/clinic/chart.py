"""The clinic's proxies, and the staff who may read the first of them.

A proxy is a signal, plus the bystander, plus a normal error; unless it is measured, only its sign is logged.
The bystander is a fair ±1, drawn afresh at each step.
"""

from dataclasses import dataclass

import numpy as np

from torchope.worlds.clinic.hidden import SEVERITY, SIGNS, Hidden
from torchope.worlds.clinic.keys import Keys
from torchope.worlds.steering import Steering

STAFF = Steering(3, (0.4,))
ERROR = 1.0  # its standard deviation
NODES = 96  # of the quadrature over a measured proxy's error


@dataclass(frozen=True, eq=False)
class Chart:
    keys: Keys
    hidden: Hidden

    def dosing(self, state: np.ndarray, level: np.ndarray, reading: np.ndarray) -> np.ndarray:
        """π_b given the first proxy as well, [..., A]. The arguments broadcast."""
        keys, hidden = self.keys, self.hidden
        seen = 1.3 * hidden.illness + 1.0 * hidden.complication + 0.6 * keys.momentum * hidden.course
        sway = keys.sways * (reading if keys.measured else 2 * reading - 1)
        return STAFF(SEVERITY[state, None], keys.confounding * seen[level] + sway)

    def behaviour(self) -> np.ndarray:
        """π_b averaged over the first proxy, [S, K, A]."""
        from scipy.special import ndtr

        means = self._signals()[..., :1] + self.keys.bystander * SIGNS
        if self.keys.measured:
            nodes, weights = np.polynomial.hermite_e.hermegauss(NODES)
            readings = (means[..., None] + ERROR * nodes).reshape(*means.shape[:2], -1)
            chances = np.tile(weights / weights.sum(), 2) / 2
        else:
            high = ndtr(means / ERROR).mean(2)
            readings, chances = np.array([0.0, 1.0]), np.stack([1 - high, high], 2)
        state, level = np.indices(means.shape[:2])[..., None]
        return (chances[..., None] * self.dosing(state, level, readings)).sum(2)

    def draw(
        self, state: np.ndarray, level: np.ndarray, action: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The proxies [n, p] and the bystander [n], given the actions too.

        A draw stands with the chance that it gives the row's action, which is Bayes' rule.
        """
        keys, signals = self.keys, self._signals()[..., : self.keys.proxies]
        readings, bystander = np.empty((len(state), keys.proxies)), np.empty(len(state))
        left = np.arange(len(state))
        while len(left):
            bystander[left] = random.choice(SIGNS, len(left))
            errors = np.sqrt(1 - keys.shared_error) * random.standard_normal((len(left), keys.proxies))
            errors += np.sqrt(keys.shared_error) * random.standard_normal((len(left), 1))
            drawn = (
                signals[state[left], level[left]] + keys.bystander * bystander[left, None] + ERROR * errors
            )
            readings[left] = drawn if keys.measured else drawn > 0
            if not keys.sways:
                break
            dosing = self.dosing(state[left], level[left], readings[left, 0])
            left = left[random.random(len(left)) >= dosing[np.arange(len(left)), action[left]]]
        return readings, bystander

    def _signals(self) -> np.ndarray:
        """[S, K, p or 1]. If there is a complication, every second proxy reads that."""
        keys, hidden = self.keys, self.hidden
        parts = np.stack([hidden.illness, hidden.complication], 1)
        read = parts[:, np.arange(max(keys.proxies, 1)) % keys.confounders]
        return read + 2 * keys.reads_state * SEVERITY[:, None, None]
