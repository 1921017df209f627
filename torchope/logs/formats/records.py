"""JSON: one object a line, or one array of objects. It is parsed an object at a time, in bounded memory."""

import json
import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.formats.decoding import BLOCK, open_text, survey
from torchope.logs.formats.parts import joined
from torchope.logs.formats.rllib import is_batch, opens_batch, steps_of
from torchope.logs.limits import MAX_COLUMNS, check_size
from torchope.logs.table import Table, frame_of

RECORDS_AT_ONCE = 50_000
LONGEST_BATCH = 16 * BLOCK
_SPACE = re.compile(r"\s*")

# Its number in the file, its value, and about how many cells it holds.
Record = tuple[int, Any, int]


def read_json(path: Path) -> Table:
    encoding, _, notes = survey(path)
    parts: list[Table] = []
    pending: list[dict[str, Any]] = []
    numbers: list[np.ndarray] = []
    lines: list[int] = []
    unusable: dict[str, str] = {}
    rows = cells = checked = 0
    batched = False

    def flush() -> None:
        # Lists hold more cells than their keys show.
        check_size(path.name, rows, min(cells // max(rows, 1), MAX_COLUMNS))
        parts.append(Table(frame_of(pending, path.name), path.name))
        numbers.append(np.array(lines, dtype=np.int64))
        pending.clear()
        lines.clear()

    with open_text(path, encoding) as stream:
        for number, record, size in _records(stream, path.name):
            if not isinstance(record, dict):
                raise TorchopeError(
                    f"Row {number} of {path.name} is not a JSON object. Write one object a step."
                )
            steps = [record]
            if is_batch(record):
                steps, batched = list(steps_of(record, unusable, path.name)), True
                # Packed columns hold more cells than their commas show.
                size = max(size, len(steps) * json.dumps(steps[:1]).count(","))
            pending += steps
            lines.append(number)
            rows, cells = rows + len(steps), cells + size
            if len(pending) >= RECORDS_AT_ONCE or cells > checked + BLOCK:
                flush()
                checked = cells
    flush()
    frame = joined(parts, path.name).frame
    if not batched:
        frame.index = pd.Index(np.concatenate(numbers))
    return Table(frame, path.name, numbered=not batched, notes=notes, unusable=unusable)


def _records(stream: IO[str], source: str) -> Iterator[Record]:
    for number in count(1):
        if not (line := stream.readline(BLOCK)):
            return
        if line.lstrip().startswith("["):
            yield from _Array(stream, line, number, source).items()
        elif line.strip() or _is_cut(line):
            yield from _lines(stream, line, number, source)
        else:
            continue
        return


def _is_cut(line: str, most: int = BLOCK) -> bool:
    return len(line) >= most and not line.endswith("\n")


def _lines(stream: IO[str], line: str, number: int, source: str) -> Iterator[Record]:
    while line:
        if _is_cut(line):
            most = LONGEST_BATCH if opens_batch(line) else BLOCK
            if _is_cut(line := line + stream.readline(most - BLOCK), most):
                raise _too_long(number, most, source)
        if line := line.rstrip():
            try:
                yield number, json.loads(line), line.count(",") + 1
            except json.JSONDecodeError as error:
                raise _invalid(number, error.msg, source) from None
        line, number = stream.readline(BLOCK), number + 1


class _Array:
    """The items of an array that may be far longer than the text that is held of it."""

    def __init__(self, stream: IO[str], text: str, line: int, source: str) -> None:
        self.stream, self.text, self.line, self.source = stream, text, line, source
        self.place, self.more = text.index("[") + 1, True

    def items(self) -> Iterator[Record]:
        decoder = json.JSONDecoder()
        for number in count(1) if self._sign() != "]" else ():
            self._sign()
            start = self.place
            try:
                item, self.place = decoder.raw_decode(self.text, start)
            except json.JSONDecodeError as error:
                if self.more and (len(self.text) - error.pos < 20 or error.msg.startswith("Unterminated")):
                    raise _too_long(self._line(start), BLOCK, self.source) from None
                raise _invalid(self._line(error.pos), error.msg, self.source) from None
            yield number, item, self.text.count(",", start, self.place) + 1
            if (sign := self._sign()) == "]":
                break
            if sign != ",":
                raise _invalid(self._line(self.place), "Expecting ',' delimiter", self.source)
            self.place += 1
        self.place += 1
        if self._sign():
            raise _invalid(self._line(self.place), "Extra data", self.source)

    def _sign(self) -> str:
        """The next letter that is no space, with a block of text at hand after it."""
        while True:
            if space := _SPACE.match(self.text, self.place):
                self.place = space.end()
            if not self.more or len(self.text) - self.place >= BLOCK:
                return self.text[self.place : self.place + 1]
            block = self.stream.read(BLOCK)
            self.line, self.more = self._line(self.place), bool(block)
            self.text, self.place = self.text[self.place :] + block, 0

    def _line(self, place: int) -> int:
        return self.line + self.text.count("\n", 0, place)


def _invalid(line: int, fault: str, source: str) -> TorchopeError:
    return TorchopeError(
        f"Line {line} of {source} is not valid JSON ({fault}). Write one whole object on each line."
    )


def _too_long(line: int, most: int, source: str) -> TorchopeError:
    return TorchopeError(
        f"An object in line {line} of {source} is over the limit of {most:,} letters. "
        "Write one object a step."
    )
