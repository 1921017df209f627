"""Paths and names as people type them, put into Hydra's grammar.

Hydra refuses spaces, brackets and most letters unless they are quoted a second time, inside the shell's
quotes, and it reads a column called 007 as a number.
"""

import os
import re

from hydra.core.override_parser.types import Quote, QuotedString

from torchope.base.naming import READING

_PATHS = ("out", "checkpoint", "env.path", "env.actions", "hydra.sweep.dir")
_NAMES = ("policy", "suite", *(f"env.{option}" for option in READING if option != "actions"))
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_SWEEP_FUNCTION = re.compile(r"(choice|range|sort|shuffle)\(.*\)")


def in_grammar(key: str, value: str, sweeping: bool) -> str:
    """The value, with each path or name in it quoted. Commas between choices and list items stay."""
    listable = key in _NAMES or key.startswith("env.columns.")
    if not (listable or key in _PATHS) or (sweeping and _SWEEP_FUNCTION.fullmatch(value)):
        return value
    whole = key == "out" or _is_file(value) or not (sweeping or listable)
    return ",".join(_item(key, choice, listable) for choice in ([value] if whole else _split(value)))


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def written(value: object) -> str:
    """A value from a YAML file, as it would be typed."""
    if isinstance(value, dict):
        return f"{{{','.join(f'{key}:{written(item)}' for key, item in value.items())}}}"
    if isinstance(value, list):
        return f"[{','.join(map(written, value))}]"
    return quoted(value) if isinstance(value, str) else "null" if value is None else str(value)


def _item(key: str, text: str, listable: bool) -> str:
    if text in ("", "null"):
        return "null"
    if _QUOTED.fullmatch(text):
        return text
    if key == "policy" and _NUMBER.fullmatch(text):
        return repr(float(text))
    if listable and text[0] + text[-1] == "[]" and not _is_file(text):
        return f"[{','.join(_item(key, item, False) for item in _split(text[1:-1]) if item)}]"
    return quoted(text)


def _is_file(text: str) -> bool:
    """Whether it names a file, or a function in one."""
    return os.path.exists(os.path.expanduser(re.sub(r"(?<=\.py):\w+$", "", text)))


def _split(text: str) -> list[str]:
    """Split at the commas outside brackets and quotes. An apostrophe inside a name opens no quote."""
    pieces, depth = [""], 0
    for token in re.findall(rf"(?:(?<=[,\[])|^)\s*(?:{_QUOTED.pattern})|.", text, re.DOTALL):
        depth += (token in ("[", "(")) - (token in ("]", ")"))
        if token == "," and depth <= 0:
            pieces.append("")
        else:
            pieces[-1] += token
    return [piece.strip() for piece in pieces]
