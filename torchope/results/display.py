"""A result document laid out for a terminal."""

import textwrap
import unicodedata

from torchope.results import doubts, improvement, parts, wording
from torchope.results.document import Document

WIDTH = 100


def as_text(document: Document) -> str:
    blocks = [_paragraph(doubts.opening(document)), wording.title(document)]
    blocks.insert(0, _paragraph(improvement.verdict(document), *improvement.sentences(document)))
    blocks += [_aligned(part) for part in _side_by_side(wording.table(document))]
    context = (wording.logging_sentence(document), wording.identification_sentence(document))
    blocks.append(_paragraph(*context, wording.form_sentence(document), doubts.proxies_alone(document)))
    if pairs := wording.difference_table(document):
        blocks.append(_aligned(pairs, words=(0, 3)))
    if ratios := wording.ratio_table(document):
        blocks.append(_aligned(ratios))
    if wording.has_bounds(document) and (pairs := wording.reversal_table(document)):
        blocks.append(_aligned(pairs))
    for table in filter(None, [parts.curve_table(document), *parts.group_tables(document)]):
        blocks += [_aligned(part) for part in _side_by_side(table)]
    blocks.append(_paragraph(doubts.contenders(document), doubts.reversal(document)))
    if departures := improvement.departure_table(document):
        blocks.append(_aligned(departures))
    blocks.append(_paragraph(*improvement.rules(document)))
    blocks.append(_paragraph(*wording.notes(document)))
    for code, message, names in wording.warnings(document):
        blocks.append(_wrapped(f"Warning ({code}) for {', '.join(names)}: {message}"))
    return "\n\n".join(filter(None, blocks))


def _paragraph(*sentences: str | None) -> str:
    return "\n".join(_wrapped(sentence) for sentence in sentences if sentence)


def _side_by_side(rows: list[list[str]]) -> list[list[list[str]]]:
    """Split a table into as few as fit the width, each with the labels on its left."""
    widths = [max(_width(cell) for cell in column) + 3 for column in zip(*rows, strict=True)]
    groups = [[0, 1]]
    for column in range(2, len(widths)):
        if sum(widths[index] for index in groups[-1]) + widths[column] > WIDTH:
            groups.append([0])
        groups[-1].append(column)
    return [[[row[index] for index in group] for row in rows] for group in groups]


def _aligned(rows: list[list[str]], words: tuple[int, ...] = (0,)) -> str:
    """Columns of figures flush right, and the columns of `words` flush left."""
    rows = [[_printable(cell) for cell in row] for row in rows]
    widths = [max(_width(cell) for cell in column) for column in zip(*rows, strict=True)]

    def padded(index: int, cell: str) -> str:
        space = " " * (widths[index] - _width(cell))
        return cell + space if index in words else space + cell

    lines = ["   ".join(padded(index, cell) for index, cell in enumerate(row)).rstrip() for row in rows]
    return "\n".join([lines[0], "-" * max(map(_width, lines)), *lines[1:]])


def _wrapped(sentence: str) -> str:
    return textwrap.fill(_printable(sentence), WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _printable(text: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return "".join(repr(sign)[1:-1] if unicodedata.category(sign) == "Cc" else sign for sign in text)


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(sign) in "WF" for sign in text)
    return len(text) + wide - sum(unicodedata.combining(sign) > 0 for sign in text)
