"""Logs, once they are read, ordered and checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from torchope._errors import TorchopeError
from torchope._naming import with_python_note

ROLES = (
    "trajectory",
    "step",
    "state",
    "action",
    "reward",
    "next_state",
    "proxy",
    "confounder",
    "posterior",
    "terminal",
    "timeout",
)


@dataclass(frozen=True)
class Column:
    """A measurement, or a category whose values are stored as positions in `categories` (sorted)."""

    name: str
    categories: tuple[int | float | str, ...] | None = None


@dataclass(frozen=True, eq=False)
class Rows:
    """The n logged steps, ordered by trajectory and step, pointing into a table of m states."""

    # [m, k] float64. Distinct states if every column is a category; otherwise one point for each row, and
    # one more for each next state that is not the following row's state.
    states: np.ndarray
    state_columns: tuple[Column, ...]
    state: np.ndarray  # [n] int64
    next_state: np.ndarray  # [n] int64, -1 where the logs do not show it
    action: np.ndarray  # [n] int64
    action_column: Column
    reward: np.ndarray  # [n] float64
    trajectory: np.ndarray  # [n] int64, counting up from 0
    follows: np.ndarray  # [n] bool: the row before is the step just before, in the same trajectory
    terminal: np.ndarray  # [n] bool
    proxies: np.ndarray  # [n, p] float64, NaN where missing; p may be 0
    proxy_columns: tuple[Column, ...] = ()
    confounder: np.ndarray | None = None  # [n] float64, NaN where unlabelled
    confounder_column: Column | None = None
    posterior: np.ndarray | None = None  # [n, levels] float64
    posterior_levels: tuple[str, ...] = ()
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # ignored columns that may hold a policy

    @property
    def actions(self) -> tuple[int | float | str, ...]:
        return self.action_column.categories or ()

    @property
    def label_names(self) -> tuple[int | float | str, ...] | None:
        """The confounder's levels, if it is logged as a category."""
        return self.confounder_column.categories if self.confounder_column else None

    @property
    def discrete(self) -> bool:
        return all(column.categories is not None for column in self.state_columns)


class Logs:
    """Logged decisions, one row a step. Made by `Logs.read`."""

    def __init__(self, _rows: Rows, _notes: tuple[str, ...] = (), _source: str = "arrays") -> None:
        if not isinstance(_rows, Rows):
            raise TorchopeError("Logs are not made directly. Use Logs.read(source).")
        self._rows, self._notes, self._source = _rows, _notes, _source

    def __len__(self) -> int:
        return len(self._rows.state)

    def __repr__(self) -> str:
        return with_python_note(self._summary(), "\n  ")

    def _summary(self) -> str:
        from torchope._logs.summary import describe

        return describe(self._rows, self._notes, self._source)

    @staticmethod
    def read(
        source: object,
        *,
        columns: Mapping[str, str | Sequence[str]] | None = None,
        categories: str | Sequence[str] | None = None,
        measurements: str | Sequence[str] | None = None,
    ) -> Logs:
        """Read, order and check logs. Print the result to see how they were understood.

        Args:
            source: A path, a pandas or polars frame, a mapping of arrays, a structured array, or a
                Minari data set.
            columns: Your names for the roles, as in `{"action": "dose", "state": ["pulse", "age"]}`.
            categories: Columns or roles to take as categories, although they hold fractions.
            measurements: Columns or roles to take as measurements, although they hold whole numbers.

        Example:
            >>> table = {"pulse": [80, 95, 70], "dose": ["low", "high", "low"], "reward": [1, 0, 1]}
            >>> print(Logs.read(table, columns={"state": "pulse", "action": "dose"}, measurements="pulse"))
            Logs from the arrays: 3 rows in 1 trajectory of 3 steps
              state       pulse: a measurement, from 70 to 95
              action      dose: 2 categories (high, low)
            ...
        """
        if isinstance(source, Logs):
            if columns or categories or measurements:
                raise TorchopeError("These logs are already read. Give the options with their file or frame.")
            return source

        from torchope._logs.reading import read

        return read(source, columns, categories, measurements)
