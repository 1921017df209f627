"""A result document laid out for a terminal and for a notebook."""

import textwrap
import unicodedata
from html import escape

from torchope.base.naming import with_python_note
from torchope.results import wording
from torchope.results.document import Document

WIDTH = 100


def as_text(document: Document) -> str:
    blocks = [wording.quantity(document).capitalize()]
    blocks += [_aligned(part) for part in _side_by_side(wording.table(document))]
    blocks.append("\n".join(_wrapped(sentence) for sentence in _context(document)))
    if pairs := wording.difference_table(document):
        blocks.append(_aligned(pairs, words=(0, 3)))
    blocks += [_wrapped(sentence) for sentence in _warnings(document)]
    return "\n\n".join(blocks)


def as_html(document: Document) -> str:
    parts = [f"<p><b>{escape(wording.quantity(document).capitalize())}</b></p>"]
    parts.append(_html_table(wording.table(document)))
    parts.append(f"<p>{escape(' '.join(_context(document)))}</p>")
    if pairs := wording.difference_table(document):
        parts.append(_html_table(pairs))
    cautions = [with_python_note(sentence, " ") for sentence in _warnings(document)]
    style = "border-left: 3px solid #d55e00; padding-left: 0.6em"
    parts += [f'<p style="{style}">{escape(sentence)}</p>' for sentence in cautions]
    # The classes keep a notebook from reading dollar signs in names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _context(document: Document) -> list[str]:
    sentences = (wording.logging_sentence(document), wording.identification_sentence(document))
    return [sentence for sentence in sentences if sentence]


def _warnings(document: Document) -> list[str]:
    return [
        f"Warning ({code}) for {', '.join(names)}: {message}"
        for code, message, names in wording.warnings(document)
    ]


def _html_table(rows: list[list[str]]) -> str:
    head = "".join(f"<th>{escape(cell)}</th>" for cell in rows[0])
    body = "".join(
        f"<tr><th>{escape(label)}</th>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"
        for label, *cells in rows[1:]
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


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
