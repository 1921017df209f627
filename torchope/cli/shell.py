"""Command lines that serve in a POSIX shell, in PowerShell and in cmd.exe, which knows no single quotes."""

import os
import re
import shlex
import sys
from importlib.util import find_spec


def command_line(words: list[str]) -> str:
    """The words as they should be typed on this system."""
    return " ".join(map(_typed, words))


def unquoted(words: list[str]) -> list[str]:
    """As a POSIX shell would have given them: cmd.exe hands on 'a=b c' as two words, quotes and all."""
    whole, rest = [], list(words)
    while rest:
        word = rest[0]
        ends = (at for at, other in enumerate(rest) if other.endswith("'") and (at or len(word) > 1))
        end = next(ends, None) if word.startswith("'") else None
        whole.append(word if end is None else " ".join(rest[: end + 1])[1:-1])
        del rest[: (end or 0) + 1]
    return whole


def make_restartable() -> None:
    """Lightning starts a run's other processes from the main script, which Windows keeps inside an .exe."""
    program = sys.modules["__main__"]
    # What Python runs from an archive is a module whose only name is __main__.
    if program.__spec__.name == "__main__" if program.__spec__ else not _is_script(sys.argv[0]):
        program.__spec__ = find_spec("torchope.__main__")


def _is_script(path: str) -> bool:
    return os.path.isfile(path) and not path.lower().endswith(".exe")


def _typed(word: str) -> str:
    windows = sys.platform == "win32"
    if re.fullmatch(r"[\w=:./\\-]+" if windows else r"[\w=:./-]+", word):
        return word
    return f'"{word}"' if windows or not set(word) & set('"$`\\!') else shlex.quote(word)
