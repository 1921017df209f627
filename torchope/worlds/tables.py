"""A finite world as tables, and exact values by linear solves on the joint chain of (S, U).

A policy is an array [S, K, A], or [S, 1, A] if it ignores the confounder.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from torchope.base.settings import Settings


@dataclass(frozen=True, eq=False)
class Tables:
    """Over S states, K levels and A actions, in the world's own numbering."""

    states: tuple  # names as in the logs, sorted, and likewise the next two
    levels: tuple
    actions: tuple
    initial: np.ndarray  # [S]
    prior: np.ndarray  # [K]: U on the first step, and on every step if alpha is 1
    succession: np.ndarray  # [K, K]: P(U' | U), with alpha mixed in; or [S, K, A, S, K], given the whole step
    behaviour: np.ndarray  # [S, K, A]
    transition: np.ndarray  # [S, K, A, S]
    reward: np.ndarray  # [S, K, A]: the mean
    ending: np.ndarray  # [S]: the chance that a step from here ends the episode
    reward_noise: float = 0.0  # the standard deviation of normal noise
    proxies: tuple[np.ndarray, ...] = ()  # each [K, W]: P(reading | U)
    opening: np.ndarray | None = None  # [S, K]: P(U | S) on the first step, if U follows the state

    @property
    def start(self) -> np.ndarray:
        """The distribution of (S, U) on the first step, [S · K]."""
        return (self.initial[:, None] * (self.prior if self.opening is None else self.opening)).ravel()

    def with_next_level(self, moves: np.ndarray) -> np.ndarray:
        """From P(A, S' | S, U) to P(A, S', U' | S, U), [S, K, A, S, K]."""
        succession = self.succession[:, None, None] if self.succession.ndim == 2 else self.succession
        return moves[..., None] * succession

    def chain(self, policy: np.ndarray) -> np.ndarray:
        """P(S', U', no ending | S, U), [S · K, S · K]."""
        moves = policy[..., None] * self.transition
        if self.succession.ndim == 2:  # U' does not read the action
            moves = moves.sum(2, keepdims=True)
        moves = self.with_next_level(moves * (1 - self.ending)[:, None, None, None])
        return moves.sum(2).reshape(self.start.size, -1)

    def stationary(self, policy: np.ndarray) -> np.ndarray:
        """The long-run share of steps at each (S, U), [S, K]. An ended episode starts again."""
        restarts = np.outer(self.ending.repeat(len(self.prior)), self.start)
        return long_run(self.chain(policy) + restarts, self.start).reshape(len(self.states), -1)

    def value(
        self, policy: np.ndarray, objective: str = Settings.objective, gamma: float = Settings.gamma
    ) -> float:
        reward = (policy * self.reward).sum(2).ravel()
        if objective == "average":
            return float(self.stationary(policy).ravel() @ reward)
        discount = gamma if objective == "discounted" else 1.0
        return float(
            self.start @ np.linalg.solve(np.eye(len(reward)) - discount * self.chain(policy), reward)
        )

    def total(self, policies: Iterable[np.ndarray]) -> float:
        """The sum of the rewards over as many steps as there are policies, one for each."""
        mass, value, known = self.start, 0.0, None
        for policy in policies:
            if policy is not known:
                known, reward, chain = policy, (policy * self.reward).sum(2).ravel(), self.chain(policy)
            mass, value = mass @ chain, value + float(mass @ reward)
        return value


def mixed_succession(prior: np.ndarray, markov: np.ndarray, alpha: float) -> np.ndarray:
    """At each step, a fresh draw with probability alpha, and otherwise a step of the Markov chain."""
    return alpha * prior + (1 - alpha) * markov


def long_run(chain: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The limit of the time-averaged distribution, also of a periodic chain or one with several traps."""
    from scipy.sparse.csgraph import connected_components

    count, component = connected_components(chain > 0, connection="strong")
    leaks = ((chain > 0) & (component[:, None] != component)).any(1)
    passing = np.isin(component, component[leaks])
    visits = np.linalg.solve(np.eye(passing.sum()) - chain[np.ix_(passing, passing)].T, start[passing])
    arrivals = start + visits @ chain[passing]
    shares = np.zeros(len(start))
    for trap in np.setdiff1d(np.arange(count), component[leaks]):
        inside = component == trap
        # p (I − P + 1) = 1 holds for the stationary p alone.
        system = np.eye(inside.sum()) - chain[np.ix_(inside, inside)].T + 1
        shares[inside] = arrivals[inside].sum() * np.linalg.solve(system, np.ones(inside.sum()))
    shares = shares.clip(min=0)
    return shares / shares.sum()
