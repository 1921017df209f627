"""One policy's value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torchope.base.errors import TorchopeError
from torchope.base.naming import with_python_note
from torchope.results.display import as_text
from torchope.results.document import Document, plain
from torchope.results.report.page import render

Interval = tuple[float | None, float | None]


def interval_of(ends: Sequence[float | None]) -> Interval:
    low, high = ends
    return low, high


@dataclass(frozen=True)
class Caution:
    """A warning or a note: a `code` for programs, and a `message` for people."""

    code: str
    message: str

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


def _cautions(items: Sequence[Mapping[str, str]]) -> tuple[Caution, ...]:
    return tuple(Caution(item["code"], with_python_note(item["message"], " ")) for item in items)


@dataclass(frozen=True)
class Estimate:
    """What one of the other estimators gave."""

    value: float
    interval: Interval | None


@dataclass(frozen=True)
class Bounds:
    """Where a value lies if nothing hidden multiplies an action's odds by more than `strength`."""

    strength: float
    interval: Interval


def bounds_of(entry: Mapping[str, Any]) -> Bounds | None:
    bounds = entry.get("bounds")
    return Bounds(bounds["strength"], interval_of(bounds["interval"])) if bounds else None


@dataclass(frozen=True, repr=False)
class Result:
    """A policy's estimated value, with the reasons to trust or doubt it.

    Attributes:
        name: The policy's name.
        estimate: The headline estimate, which is always finite.
        interval: Its confidence interval. An unbounded end is None.
        warnings: Reasons for doubt, each with a `code` and a `message`.
        truth: The true value, which only a simulated world knows.
        estimates: The other estimators that ran, by name, each with a `value` and an `interval`.
        diagnostics: Figures such as `effective_sample_size`, by name.
        identification: What told the model about the confounder: oracle, given, labels, proxy, structure,
            propensity
            or none.
        bounds: The `strength` that was asked for, and the `interval` that it allows; else None.
        notes: What was noticed and dealt with, each with a `code` and a `message`.
    """

    name: str
    estimate: float
    interval: Interval
    warnings: tuple[Caution, ...]
    truth: float | None
    estimates: dict[str, Estimate]
    diagnostics: dict[str, float | None]
    identification: str
    bounds: Bounds | None
    _entry: Document
    _context: Document = field(compare=False)  # the rest of the run's document, as far as it is known
    notes: tuple[Caution, ...] = ()

    @classmethod
    def _from_dict(cls, entry: Mapping[str, Any], *, identification: str, **context: Any) -> "Result":
        entry = plain(entry)
        if entry["estimate"] is None:
            raise TorchopeError(
                f"The estimate for {entry['name']} is not a finite number. "
                "Check the rewards for extreme values, or try ratio=kernel."
            )
        return cls(
            name=entry["name"],
            estimate=float(entry["estimate"]),
            interval=interval_of(entry["interval"]),
            warnings=_cautions(entry.get("warnings", ())),
            notes=_cautions(entry.get("notes", ())),
            truth=entry.get("truth"),
            estimates={
                name: Estimate(item["value"], interval_of(item["interval"]) if item.get("interval") else None)
                for name, item in entry.get("estimates", {}).items()
                if item["value"] is not None
            },
            diagnostics=dict(entry.get("diagnostics", {})),
            identification=identification,
            bounds=bounds_of(entry),
            _entry=entry,
            _context=plain(context),
        )

    def to_dict(self) -> dict[str, Any]:
        """This policy's entry in `result.json`."""
        return plain(self._entry)

    def _alone(self) -> Document:
        return self._context | {"identification": self.identification, "policies": [self._entry]}

    def __repr__(self) -> str:
        return with_python_note(as_text(self._alone()), "\n\n")

    def _repr_html_(self) -> str:
        return render(self._alone(), "notebook.html")
