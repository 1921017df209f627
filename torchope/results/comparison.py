"""Several policies' values from the same logs, and the differences between them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchope.base.errors import TorchopeError
from torchope.base.files import write_atomically
from torchope.base.naming import with_python_note
from torchope.base.paths import expanded, run_file
from torchope.results.display import as_text
from torchope.results.document import Document, plain, read_document, to_json
from torchope.results.frames import frame
from torchope.results.report.page import render
from torchope.results.result import Bounds, Interval, Result, bounds_of, interval_of
from torchope.results.wording import distinguishable

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Ratio:
    """The first policy's value over the second's."""

    estimate: float
    interval: Interval


@dataclass(frozen=True)
class Difference:
    """The first policy's value minus the second's, paired over the same rows."""

    first: str
    second: str
    estimate: float
    interval: Interval
    distinguishable: bool
    reversing_error: float | None
    reversing_strength: float | None = None
    bounds: Bounds | None = None
    ratio: Ratio | None = None


@dataclass(frozen=True, repr=False)
class Comparison:
    """Policies evaluated on the same logs.

    Attributes:
        policies: A `Result` for each policy, in the order given.
        differences: For every pair, the `first` one's value minus the `second`'s, with its `estimate`, its
            `interval`, whether the two are `distinguishable`, and the `reversing_error`: the smallest error
            in the confounder's posterior that could reverse them. The `reversing_strength` is the least sway
            of a hidden cause that could, and `bounds` are as in a `Result`. Where rewards are never
            negative, `ratio` has the `estimate` and `interval` of the first over the second.
    """

    policies: tuple[Result, ...]
    differences: tuple[Difference, ...]
    _document: Document

    @classmethod
    def _from_dict(cls, document: Mapping[str, Any]) -> "Comparison":
        whole = plain(document)
        of_all = ("policies", "differences", "improvement")
        context = {key: value for key, value in whole.items() if key not in of_all}
        policies = tuple(Result._from_dict(entry, **context) for entry in whole["policies"])
        return cls(policies, tuple(_difference(entry) for entry in whole.get("differences", ())), whole)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Comparison":
        """Read a `result.json`, or the one in a run's folder."""
        file = run_file(path, "result.json")
        document = read_document(file)
        try:
            comparison = cls._from_dict(document)
            as_text(comparison._document)
        except (KeyError, TypeError, ValueError, AttributeError, IndexError):
            raise TorchopeError(
                f"{file} is damaged: part of the result is missing. Evaluate again."
            ) from None
        return comparison

    def to_dict(self) -> dict[str, Any]:
        """All that `result.json` holds."""
        return plain(self._document)

    def to_frame(self, table: str = "policies") -> "pd.DataFrame":
        """A data frame of the "policies", "differences", "curves" or "groups"."""
        return frame(self._document, table)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `report.html` and `result.json` into a folder, in place of any that are there."""
        # result.json marks a finished run, so it comes last.
        write_atomically(expanded(folder) / "report.html", render(self._document))
        write_atomically(expanded(folder) / "result.json", to_json(self._document))

    def __repr__(self) -> str:
        return with_python_note(as_text(self._document), "\n\n")

    def _repr_html_(self) -> str:
        return render(self._document, "notebook.html")


def _difference(entry: Document) -> Difference:
    ratio = entry.get("ratio")
    return Difference(
        entry["first"],
        entry["second"],
        entry["estimate"],
        interval_of(entry["interval"]),
        distinguishable(entry),
        entry.get("reversing_error"),
        entry.get("reversing_strength"),
        bounds_of(entry),
        Ratio(ratio["estimate"], interval_of(ratio["interval"])) if ratio else None,
    )
