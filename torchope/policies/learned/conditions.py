"""Conditions on the state columns, and rules that name actions for the states that meet them."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.spelling import shown
from torchope.policies.layout import positions

ORDERS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
SIGNS = (*ORDERS, "=", "!=")


@dataclass(frozen=True)
class Condition:
    column: str
    sign: str
    value: Any

    def holds(self, states: pd.DataFrame) -> np.ndarray:
        if self.sign in ORDERS:
            return ORDERS[self.sign](amounts(states, self.column), self.value)
        return (places(states, self.column, [self.value]) == 0) == (self.sign == "=")

    def __str__(self) -> str:
        value = f"{self.value:.10g}" if isinstance(self.value, float) else self.value
        return f"{self.column} {self.sign} {value}"


@dataclass(frozen=True)
class Clause:
    """Some actions, for the states that meet every condition."""

    conditions: tuple[Condition, ...]
    actions: tuple[Any, ...]

    def holds(self, states: pd.DataFrame) -> np.ndarray:
        return np.all([np.ones(len(states), bool), *(own.holds(states) for own in self.conditions)], axis=0)

    @property
    def where(self) -> str:
        columns = dict.fromkeys(own.column for own in self.conditions)
        groups = ([own for own in self.conditions if own.column == name] for name in columns)
        return " and ".join(map(_in_words, groups)) or "every state"


def _in_words(conditions: list[Condition]) -> str:
    """Of one column. Two limits make a range."""
    first, *rest = sorted(conditions, key=lambda own: not own.sign.startswith(">"))
    if len(rest) == 1 and first.sign.startswith(">") and rest[0].sign.startswith("<"):
        return f"{first.value:.10g} {first.sign.replace('>', '<')} {rest[0]}"
    return " and ".join(map(str, conditions))


def allowed(forbidden: Sequence[Clause], states: pd.DataFrame, actions: Sequence[Any]) -> np.ndarray:
    """[n, actions]: what no clause forbids."""
    free = np.ones((len(states), len(actions)), bool)
    for clause in forbidden:
        free[np.ix_(clause.holds(states), np.array([own in clause.actions for own in actions]))] = False
    if (stuck := ~free.any(1)).any():
        state = ", ".join(f"{name} = {shown(value)}" for name, value in states[stuck].iloc[0, :6].items())
        raise TorchopeError(f"Every action is forbidden where {state}. Let improve.forbid leave one there.")
    return free


def amounts(states: pd.DataFrame, column: str) -> np.ndarray:
    values = states[column].to_numpy(np.float64)
    if np.isnan(values).any():
        raise TorchopeError(
            f"A state has no value for {shown(column)}. Fill the gap before asking the policy."
        )
    return values


def places(states: pd.DataFrame, column: str, values: Sequence[Any]) -> np.ndarray:
    """Where each state's category stands among `values`, or -1."""
    codes, found = pd.factorize(states[column], use_na_sentinel=False)
    return positions(found.tolist(), values)[codes]


def shortest(low: float, high: float) -> float:
    """The number with the fewest digits from `low` up to below `high`, or else `low`."""
    if high == low + 1 and low.is_integer():
        return low
    shorter = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next((own for own in shorter if low <= own < high), low)
