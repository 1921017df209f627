"""Linear feedback policies, which lean towards the last action, or raise a dose, as a signal grows."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

# The share of steps on which the action is drawn uniformly, which keeps every action possible.
EXPLORATION = 0.15

SOURCE = '''\
def {name}(states):
    """From states [n, columns] to probabilities [n, actions]."""
    signal = {bias!r} + states[:, :{columns}] @ np.array({gains!r})
    scores = np.outer(signal, np.linspace(-1, 1, {actions}))
    weights = np.exp(scores - scores.max(axis=1, keepdims=True))
    return {greed!r} * weights / weights.sum(axis=1, keepdims=True) + {exploration!r} / {actions}
'''
DOSING = '''\
def {name}(states):
    """From states [n, columns] to amounts [n, columns of the action]."""
    signal = states @ np.array({gains!r}).T
    return np.array({middle!r}) + np.array({reach!r}) * np.tanh(signal)
'''


@dataclass(frozen=True)
class Steering:
    actions: int
    gains: tuple[float, ...]  # on the first state columns
    bias: float = 0.0

    def __call__(self, states: np.ndarray, pull: np.ndarray | float = 0.0) -> np.ndarray:
        """Probabilities [..., A]. `pull` is what a confounder adds to the signal."""
        signal = self.bias + states[..., : len(self.gains)] @ np.array(self.gains) + pull
        # Actions come first, as NumPy is slow to reduce over a short last axis.
        weights = np.exp(np.multiply.outer(np.linspace(-1, 1, self.actions), signal) - abs(signal))
        return np.moveaxis((1 - EXPLORATION) * weights / weights.sum(0) + EXPLORATION / self.actions, 0, -1)

    def source(self, name: str) -> str:
        """Python that defines the same policy as a function, given NumPy as `np`."""
        return SOURCE.format(
            name=name,
            bias=self.bias,
            gains=list(self.gains),
            columns=len(self.gains),
            actions=self.actions,
            greed=1 - EXPLORATION,
            exploration=EXPLORATION,
        )


@dataclass(frozen=True)
class Dosing:
    """Each field has an entry for each column of the action."""

    middle: tuple[float, ...]
    reach: tuple[float, ...]
    gains: tuple[tuple[float, ...], ...]
    actions: ClassVar[int] = 0

    def __call__(self, states: np.ndarray, pull: np.ndarray | float = 0.0) -> np.ndarray:
        """Amounts [n, columns]."""
        signal = states @ np.array(self.gains).T + np.reshape(pull, (-1, 1))
        return np.array(self.middle) + np.array(self.reach) * np.tanh(signal)

    def source(self, name: str) -> str:
        return DOSING.format(name=name, **vars(self))


def choose(probabilities: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """One index for each row of probabilities."""
    draw = random.random(len(probabilities))
    choice = np.zeros(len(draw), dtype=np.int64)
    for column in probabilities.T[:-1]:
        draw -= column
        choice += draw >= 0
    return choice
