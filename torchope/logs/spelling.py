"""When two spellings mean the same name or number, and how to show them in a message."""

import math
import re
import unicodedata
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

Value = int | float | str

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}


def trimmed(value: Any) -> str:
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
    if not text.isascii():
        text = unicodedata.normalize("NFC", encodable(text).translate(_INVISIBLE))
    return " ".join(text.split())


def encodable(text: str) -> str:
    """A lone surrogate, which no file can hold, is spelled out."""
    return text.encode(errors="backslashreplace").decode()


def folded(value: Any) -> str:
    return unicodedata.normalize("NFKC", trimmed(value)).casefold()


def column_key(name: Any) -> str:
    """`Next State`, `next-state` and `NextState` are all `next_state`."""
    # A hyphen after an underscore is a minus sign, as in posterior_-1.
    key = re.sub(r" +|(?<=[^\W_])-|(?<=[^\W\d_])\.", "_", folded(name))
    return re.sub("^nextstate", "next_state", key)


def number(text: str, decimal: str = ".") -> int | float | None:
    """The finite number that `text` spells with the given decimal mark, if it spells one."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    if text[:1].isalpha():
        return None
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(f"[^-+0-9{decimal}]", "", text)
    if decimal == ",":
        text = "" if "." in text else text.replace(",", ".")
    if len(text) > 400 or not _PLAIN.fullmatch(text):
        return None
    if not math.isfinite(value := float(text)):
        return None
    return int(text) if text.lstrip("+-").isdecimal() else plain(value)


def plain(value: Any) -> int | float:
    """A Python number, whole if it can be."""
    if isinstance(value, Integral) or float(value).is_integer():
        return int(value)
    return float(value)


def value_key(value: Any) -> Value:
    """Equal for 3, 3.0 and " 3", and for text in any letter case."""
    if not isinstance(value, Real):
        text = folded(value)
        value = {"true": 1, "false": 0}.get(text, number(text))
        if value is None:
            return text
    if not math.isfinite(value):
        return str(value)
    value = plain(value)
    return value if isinstance(value, int) else plain(float(f"{value:.12g}"))


def printable(text: str) -> str:
    """Names come from files, and must not steer a terminal. Spaces and joiners are parts of words."""
    if text.isprintable():
        return text
    return "".join(
        sign
        if sign.isprintable() or sign in "\u200c\u200d" or unicodedata.category(sign) == "Zs"
        else ascii(sign)[1:-1]
        for sign in text
    )


def shown(value: Any, most: int = 40) -> str:
    """Text from a file, made short and printable."""
    text = printable(str(value))
    return text if len(text) <= most else f"{text[: most - 1]}…"


def listing(values: Sequence[Any], most: int = 8) -> str:
    names = ", ".join(shown(value) for value in values[:most])
    return names if len(values) <= most else f"{names} and {len(values) - most:,} more"


def counted(count: int, one: str, many: str | None = None) -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"
