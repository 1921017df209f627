"""A measurement beside its target, and tables of them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace
from functools import partial
from operator import ge, le, lt

HEADINGS = ("Measure", "Measured", "Target", "Met")


@dataclass(frozen=True)
class Figure:
    """Without a target, it only informs."""

    measure: str
    value: float | None
    measured: str
    target: str = ""
    met: bool | None = None


def number(value: float) -> str:
    if not math.isfinite(value):
        return "unbounded" if math.isinf(value) else "none"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}".rstrip(".")


def _judged(sign: str, met: Callable, measure: str, value: float, limit: float, detail: str = "") -> Figure:
    return replace(noted(measure, value, detail), target=f"{sign} {limit:.3g}", met=bool(met(value, limit)))


at_most, below, at_least = partial(_judged, "≤", le), partial(_judged, "<", lt), partial(_judged, "≥", ge)


def noted(measure: str, value: float, detail: str = "") -> Figure:
    return Figure(measure, value, f"{number(value)} ({detail})" if detail else number(value))


def share_of(
    measure: str, top: float, bottom: float, limit: float, unit: str = "", judge: Callable = at_most
) -> Figure:
    return judge(measure, quotient(top, bottom), limit, f"{number(top)}{unit} / {number(bottom)}{unit}")


def often(measure: str, count: int, total: int, share: float) -> Figure:
    needed = math.ceil(round(share * total, 9))
    return Figure(measure, quotient(count, total), f"{count} of {total}", f"≥ {needed}", count >= needed > 0)


def seldom(measure: str, count: int, total: int, share: float) -> Figure:
    allowed = math.floor(round(share * total, 9))
    met = total > 0 and count <= allowed
    return Figure(measure, quotient(count, total), f"{count} of {total}", f"≤ {allowed}", met)


def quotient(top: float, bottom: float) -> float:
    """NaN, which meets no target, where there is nothing to divide by."""
    return top / bottom if bottom else math.nan


def root_mean_square(values: Iterable[float]) -> float:
    squares = [value**2 for value in values]
    return math.sqrt(quotient(sum(squares), len(squares)))


def _cells(figure: Figure) -> tuple[str, ...]:
    verdict = {True: "yes", False: "NO", None: ""}[figure.met]
    return figure.measure, " ".join(figure.measured.split()), figure.target, verdict


def as_json(figures: list[Figure]) -> list[dict]:
    return [
        asdict(figure) | ({} if figure.value is None or math.isfinite(figure.value) else {"value": None})
        for figure in figures
    ]


def as_markdown(figures: list[Figure]) -> str:
    rows = [HEADINGS, ("---",) * len(HEADINGS), *map(_cells, figures)]
    return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |\n" for row in rows)


def as_text(figures: list[Figure]) -> str:
    # ASCII, which every terminal and pipe can take.
    plain = str.maketrans({"`": "", "≤": "<=", "≥": ">=", "×": "x"})
    rows = [[cell.translate(plain) for cell in row] for row in (HEADINGS, *map(_cells, figures))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in rows)
