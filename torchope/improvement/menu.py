"""The actions among which a learned policy chooses: the logged ones, or round amounts of a measurement."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchope.logs import doses
from torchope.logs.rows import Column, Rows, combined
from torchope.policies.learned.conditions import Clause, shortest
from torchope.policies.learned.forbidding import Ban

MOST_DOSES, MOST_VALUES = 160, 20_000_000  # in a menu finer than the grid, and in a policy over that menu
RECURRING = 5  # rows with the very same amount, which is then offered as it is
SHARPENINGS, TRACE = 40, 0.005


@dataclass(frozen=True, eq=False)
class Menu:
    """Its C entries are never outside the logged range, nor in a gap of it."""

    table: pd.DataFrame  # the action's columns, with a row for each entry
    actions: tuple  # each entry's name
    chosen: np.ndarray  # [n]: the entry nearest to each row's action
    weights: np.ndarray | None = None  # [C, A]: on the cells of a measured action

    @classmethod
    def of(cls, rows: Rows, bans: Sequence[Ban] = ()) -> "Menu":
        """It holds the user's limits on a dose, since the best one allowed often lies there."""
        if rows.dose is None:
            if rows.action_codes is None:
                return cls(pd.DataFrame({"action": rows.actions}), rows.actions, rows.action)
            return cls(_named(rows.action_parts, rows.action_codes), rows.actions, rows.action)
        finer = len(rows.actions) * 2 ** sum(part.categories is None for part in rows.action_parts)
        split = 2 if finer <= min(MOST_DOSES, MOST_VALUES // len(rows.states)) else 1
        nearest = rows.dose.copy()
        for part, axis, values in zip(rows.action_parts, rows.action_grid, nearest.T, strict=True):
            if part.categories is None:
                limits = [term.value for ban in bans for term in ban.action if term.column == part.name]
                amounts = _amounts(axis, values, split, limits)
                values[:] = amounts[np.searchsorted((amounts[1:] + amounts[:-1]) / 2, values)]
        entries, chosen = np.unique(nearest, axis=0, return_inverse=True)
        table = _named(rows.action_parts, entries)
        names = tuple(combined(map(_spelled, row)) for row in table.itertuples(index=False))
        # NumPy 2.0.0 gives `chosen` a second axis.
        return cls(table, names, chosen.ravel(), doses.weights(rows.action_grid, entries))

    @cached_property
    def doses(self) -> dict[str, list]:
        """The table as a network or a tree keeps it. They need none for categories."""
        return {} if self.weights is None else self.table.to_dict("list")

    def ruled_out(self, ban: Ban) -> Clause:
        # A column that is no part of the action names the whole of it.
        whole = {term.column: self.actions for term in ban.action if term.column not in self.table}
        barred = Clause(ban.action, ()).holds(self.table.assign(**whole))
        return Clause(ban.states, tuple(compress(self.actions, barred)))

    def on_cells(self, chances: Tensor) -> Tensor:
        """From a policy over the entries, [m, C], to what the estimators take, [m, A]."""
        return chances if self.weights is None else chances @ chances.new_tensor(self.weights)

    def at_entries(self, values: Tensor) -> Tensor:
        """From anything that is linear in the policy, [..., A], to [..., C]."""
        return values if self.weights is None else values @ values.new_tensor(self.weights).T

    def matching(self, policy: Tensor) -> Tensor:
        """Undoes `on_cells` as nearly as the entries can, by EM. The basis blurs a dose over three cells."""
        if self.weights is None:
            return policy
        chances = policy.new_ones(len(policy), len(self.actions))
        for _ in range(SHARPENINGS):
            chances *= self.at_entries((policy + 1e-12) / self.on_cells(chances).clamp_min(1e-100))
        kept = chances * (chances >= TRACE * chances.amax(1, keepdim=True))
        return torch.nn.functional.normalize(kept, 1, eps=1e-300)


def _amounts(axis: doses.Axis, values: np.ndarray, split: int, limits: list[float]) -> np.ndarray:
    """The piles, and one from the middle of the rows in each part of every other cell."""
    values = np.sort(values[axis.logged(values) & ~np.isin(axis.points, axis.atoms)[axis.cells(values)]])
    found = [*axis.atoms, *(limit for limit in limits if axis.logged(np.array(limit)))]
    for given in np.split(values, np.flatnonzero(np.diff(axis.cells(values, split), prepend=-1)))[1:]:
        low, middle, high = np.quantile(given, [0.3, 0.5, 0.7], method="nearest").tolist()
        found.append(middle if (given == middle).sum() >= RECURRING else shortest(low, high))
    return np.unique(np.array(found, float))


def _named(parts: Sequence[Column], values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(
        {
            part.name: [part.categories[int(at)] for at in column] if part.categories else column
            for part, column in zip(parts, values.T, strict=True)
        }
    )


def _spelled(value: object) -> str:
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
