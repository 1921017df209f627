"""From the bytes of a text file, gzipped or not, to its lines."""

import codecs
import gzip
import io
import re
from pathlib import Path
from typing import IO, Any

from torchope.base.errors import TorchopeError
from torchope.logs.limits import check_size, check_unpacked

BLOCK = 1 << 22
WINDOWS = "cp1252"
# Windows-1252 leaves five bytes undefined that other code pages use. Each must stay a letter of its own.
UNDEFINED = "torchope-undefined-bytes"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_latin(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error(UNDEFINED, _as_latin)


def open_bytes(path: Path) -> Any:
    with path.open("rb") as stream:
        zipped = stream.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else path.open("rb")


def open_text(path: Path, encoding: str) -> IO[str]:
    """Every kind of line end comes out as a newline."""
    return io.TextIOWrapper(open_bytes(path), encoding, UNDEFINED if encoding == WINDOWS else "strict")


def survey(path: Path) -> tuple[str, int, list[str]]:
    """The file's encoding, its number of lines, and notes. One pass, in constant memory."""
    with open_bytes(path) as stream:
        head = stream.read(BLOCK)
    encoding = _marked(head)
    try:
        return encoding, _count_lines(path, encoding), []
    except UnicodeError:
        if encoding != "utf-8-sig":
            raise TorchopeError(f"{path.name} is damaged {encoding.upper()} text. Export it again.") from None
    lines = _count_lines(path, WINDOWS)
    _refuse_mixture(path, head)
    note = "The text is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8."
    return WINDOWS, lines, [note]


def _marked(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero that pads each Latin letter.
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start:400:2].count(0) > len(head[:400]) / 4 and not head[1 - start : 8 : 2].count(0):
            return encoding
    return "utf-8-sig"


def _count_lines(path: Path, encoding: str) -> int:
    lines = letters = 0
    with open_text(path, encoding) as stream:
        while block := stream.read(BLOCK):
            if "\0" in block:
                line = lines + block.count("\n", 0, block.index("\0")) + 1
                raise TorchopeError(
                    f"Line {line} of {path.name} holds a zero byte, so the file is damaged or is not text. "
                    "Export it again, or give it the extension of its format, such as .parquet or .xlsx."
                )
            if len(block) == BLOCK and "\n" not in block and ".json" not in path.name.lower():
                raise TorchopeError(f"{path.name} has a line of over {BLOCK:,} letters. Give one row a step.")
            lines, letters = lines + block.count("\n"), letters + len(block)
            check_unpacked(path, letters)
            check_size(path.name, lines - 1, 1)
    return lines


def _refuse_mixture(path: Path, head: bytes) -> None:
    """UTF-8 with a few foreign bytes would have all its accents garbled by a code page."""
    good = bad = first = 0
    with io.TextIOWrapper(open_bytes(path), "utf-8", "surrogateescape") as stream:
        for line, text in enumerate(stream, 1):
            if not text.isascii():
                foreign = len(re.findall("[\udc80-\udcff]", text))
                first = first or (line if foreign else 0)
                good, bad = good + (not foreign), bad + bool(foreign)
    if good > bad or head.startswith(codecs.BOM_UTF8):
        raise TorchopeError(
            f"{path.name} is UTF-8 text, but line {first} holds bytes of another encoding. "
            "Retype that line, or export the file again."
        )
