"""A result document laid out for a terminal."""

import textwrap
import unicodedata

from torchope.results import answer, doubts, improvement, tables, wording
from torchope.results.document import Document
from torchope.results.notices import notices
from torchope.results.report.plots import Axis

WIDTH, PLOT_WIDTH = 100, 31


def as_text(document: Document) -> str:
    blocks = [_paragraph(answer.sentence(document), doubts.of_bounds(document)), wording.title(document)]
    values = zip(tables.values(document), ["", *_plot(document)], strict=True)
    blocks += _laid_out([[*row, marks] for row, marks in values])
    blocks += _notices(document, "Warning", "warnings")
    blocks.append(_paragraph(*document.get("advice", "").splitlines()))
    for table in [tables.pairs(document, brief=True), *tables.further(document)]:
        blocks += _laid_out(table)
    if rules := improvement.rules(document):
        blocks.append(_paragraph("The tree:", *rules))
    blocks += [*map(_paragraph, doubts.basis(document)), *_notices(document, "Note", "notes")]
    return "\n\n".join(filter(None, blocks))


def _plot(document: Document) -> list[str]:
    """A line for each policy: its interval about its estimate, with an arrow for an unbounded end."""
    entries, lines = wording.with_logging(document), []
    axis = Axis.around(end for entry in entries for end in (entry["estimate"], *entry["interval"]))
    for entry in entries:
        places = (*axis.span(*entry["interval"]), axis.at(entry["estimate"]))
        low, high, middle = (round(place * (PLOT_WIDTH - 1) / 100) for place in places)
        ends = "<" if entry["interval"][0] is None else "|", ">" if entry["interval"][1] is None else "|"
        bar = ("-" * (high - low - 1)).join(ends) if high - low > 1 else ""
        line = (" " * low + bar).ljust(middle)
        lines.append(f"{line[:middle]}o{line[middle + 1 :]}")
    return lines


def _notices(document: Document, label: str, kind: str) -> list[str]:
    blocks = []
    for notice in notices(document, kind):
        heading = f"{label} ({notice.code}){notice.whom}:"
        lines = [heading, *(f"- {text}" for text in notice.paragraphs)]
        blocks.append(_paragraph(*lines) if lines[2:] else _paragraph(f"{heading} {notice.paragraphs[0]}"))
    return blocks


def _paragraph(*sentences: str | None) -> str:
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return "\n".join(wrapper.fill(_printable(sentence)) for sentence in sentences if sentence)


def _laid_out(rows: tables.Table) -> list[str]:
    """Split a table into as few as fit the width, each with the labels on its left."""
    if not rows:
        return []
    rows = [[_printable(cell) for cell in row] for row in rows]
    widths = [max(_width(cell) for cell in column) + 3 for column in zip(*rows, strict=True)]
    groups = [[0, 1]]
    for column in range(2, len(widths)):
        if sum(widths[index] for index in groups[-1]) + widths[column] > WIDTH + 3:
            groups.append([0])
        groups[-1].append(column)
    return [_aligned([[row[index] for index in group] for row in rows]) for group in groups]


def _aligned(rows: tables.Table) -> str:
    """Figures are flush right. The labels, and a column with no heading, are flush left."""
    widths = [max(_width(cell) for cell in column) for column in zip(*rows, strict=True)]

    def padded(index: int, cell: str) -> str:
        space = " " * (widths[index] - _width(cell))
        return space + cell if index and rows[0][index] else cell + space

    lines = ["   ".join(padded(index, cell) for index, cell in enumerate(row)).rstrip() for row in rows]
    return "\n".join([lines[0], "-" * max(map(_width, lines)), *lines[1:]])


def _printable(text: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return "".join(repr(sign)[1:-1] if unicodedata.category(sign) == "Cc" else sign for sign in text)


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(sign) in "WF" for sign in text)
    return len(text) + wide - sum(unicodedata.combining(sign) > 0 for sign in text)
