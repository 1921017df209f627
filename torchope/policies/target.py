"""A policy, laid out over the logged states and actions."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Stepping:
    """For a policy that may read the step. Steps count from each trajectory's first, as 0."""

    varies: Callable[[int], bool]  # whether the policy changes within so many steps
    at: Callable[[int, np.ndarray], "Target"]  # the policy at one step, in these of the logged states


@dataclass(frozen=True, eq=False)
class Recall:
    """For a policy that reads more than the state. Its probabilities are for situations, not states."""

    now: np.ndarray  # [n]: each row's situation
    after: np.ndarray  # [n]: that of its next state, or -1 if the logs do not show it
    # What it reads: the values at each row and at its next state, and their categories or 0.
    columns: list[tuple[np.ndarray, np.ndarray, int]]
    proxies: tuple[int, ...]  # the places of those that it reads

    def of_rows(self, kept: np.ndarray) -> "Recall":
        columns = [(now[kept], after[kept], size) for now, after, size in self.columns]
        return Recall(self.now[kept], self.after[kept], columns, self.proxies)


@dataclass(frozen=True, eq=False)
class Items:
    """For a policy over a catalogue. Its probabilities are for groups of actions, and these say the rest."""

    chance: np.ndarray  # [n]: of each row's very action
    features: np.ndarray  # [n, f]: the mean of the actions' at each row
    shares: np.ndarray  # [actions]: of each, over all the rows


@dataclass(frozen=True, eq=False)
class Target:
    """The policy to evaluate, at each of the m states of the logs."""

    name: str
    probabilities: np.ndarray  # [m, L, A] float64; L is 1 unless the policy depends on the confounder
    # [m]: the probability of actions that the logs never show; `probabilities` is renormalised without them.
    unlogged: np.ndarray | None = None
    truth: float | None = None
    truth_error: float | None = None
    notes: tuple[str, ...] = ()  # how it was read
    cautions: tuple[str, ...] = ()  # why it may not be the policy that was meant: each is a warning
    stepping: Stepping | None = None  # if it may read the step. The fields above are then the first step's
    reads_natural: bool = False  # then L is A: what it does where the logging policy would take each action
    recall: Recall | None = None
    items: Items | None = None
    amounts: np.ndarray | None = None  # [m, draws, parts]: the very doses that code has named

    def varies(self, steps: int) -> bool:
        """Whether it changes within so many steps."""
        return self.stepping is not None and self.stepping.varies(steps)

    def at(self, step: int, states: np.ndarray) -> "Target":
        """At one step since the start, and in these of the logged states."""
        if self.stepping is not None:
            return self.stepping.at(step, states)
        unlogged = None if self.unlogged is None else self.unlogged[states]
        amounts = None if self.amounts is None else self.amounts[states]
        return replace(self, probabilities=self.probabilities[states], unlogged=unlogged, amounts=amounts)

    def over(self, states: np.ndarray) -> "Target":
        """At every step, in these of the logged states."""
        stepping = self.stepping and Stepping(
            self.stepping.varies, lambda step, some: self.at(step, states[some])
        )
        return replace(self.at(0, states), stepping=stepping)
