"""Logs, once they are read, ordered and checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

from torchope.base.errors import TorchopeError
from torchope.base.naming import with_python_note
from torchope.logs.embeddings import Code, coded
from torchope.logs.periods import Periods, periods_of
from torchope.logs.rows import Doubt, Rows
from torchope.logs.summary import describe


class Logs:
    """Logged decisions, one row a step. Made by `Logs.read`."""

    def __init__(
        self,
        _rows: Rows,
        _notes: tuple[str, ...] = (),
        _source: str = "arrays",
        _doubts: tuple[Doubt, ...] = (),
        _codes: tuple[Code, ...] = (),
    ) -> None:
        if not isinstance(_rows, Rows):
            raise TorchopeError("Logs are not made directly. Use Logs.read(source).")
        self._rows, self._notes, self._source, self._doubts = _rows, _notes, _source, _doubts
        self._codes = _codes

    def _with_codes(self, codes: Sequence[Code]) -> Logs:
        return Logs(self._rows, self._notes, self._source, self._doubts, tuple(codes))

    @cached_property
    def _coded(self) -> Rows:
        """As a fit reads them, with a code in place of each embedding. Policies read `_rows`."""
        return coded(self._rows, self._codes)

    @cached_property
    def _periods(self) -> Periods | None:
        return periods_of(self._coded)

    @property
    def _steps(self) -> Rows:
        """One row for each step of the objective."""
        return self._periods.rows if self._periods else self._coded

    def __len__(self) -> int:
        return len(self._rows.state)

    def __repr__(self) -> str:
        return with_python_note(self._summary(), "\n  ")

    def _summary(self) -> str:
        warnings = (f"Warning ({code}): {message}" for code, message in self._doubts)
        return describe(self._rows, (*self._notes, *warnings), self._source)

    @staticmethod
    def read(
        source: object,
        *,
        columns: Mapping[str, str | Sequence[str]] | None = None,
        categories: str | Sequence[str] | None = None,
        measurements: str | Sequence[str] | None = None,
        actions: object = None,
    ) -> Logs:
        """Read, order and check logs. Print the result to see how they were understood.

        Args:
            source: A path, a pandas or polars frame, a mapping of arrays, a structured array, or a
                data set of Minari's or d3rlpy's.
            columns: Your names for the roles, as in `{"action": "dose", "state": ["pulse", "age"]}`.
            categories: Columns or roles to take as categories, although they hold fractions.
            measurements: Columns or roles to take as measurements, although they hold whole numbers.
            actions: A table with a row for each action: its name under `action`, and its features.

        Example:
            >>> table = {"pulse": [80, 95, 70], "dose": ["low", "high", "low"], "reward": [1, 0, 1]}
            >>> print(Logs.read(table, columns={"state": "pulse", "action": "dose"}, measurements="pulse"))
            Logs from the arrays: 3 rows in 1 trajectory of 3 steps
              state       pulse: a measurement, from 70 to 95
              action      dose: 2 categories (high, low)
            ...
        """
        if isinstance(source, Logs):
            if columns or categories or measurements or actions is not None:
                raise TorchopeError("These logs are already read. Give the options with their file or frame.")
            return source

        # Reading needs pandas, which --help does not wait for.
        from torchope.logs.reading import read

        return Logs(*read(source, columns, categories, measurements, actions))
