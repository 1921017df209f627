"""Find the file or the function that a policy's text names."""

import os
import runpy
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from torchope.base.errors import TorchopeError
from torchope.logs.spelling import listing, shown
from torchope.policies.models import is_code
from torchope.policies.rules import users_code


def check_file(text: str) -> None:
    if not os.path.exists(text):
        raise TorchopeError(f"There is no file {shown(text, 200)}. {_nearest(text) or 'Check the path.'}")


def imported(place: str, name: str) -> Any:
    """The function or model `name` of a Python file or an importable module, which is run to get it."""
    is_file = place.lower().endswith(".py")
    if is_file:
        check_file(place)

    def cure(error: BaseException) -> str | None:
        absent = isinstance(error, ModuleNotFoundError) and f"{place}.".startswith(f"{error.name}.")
        return (_nearest(place) or "Check its name.") if absent and not is_file else None

    with _importing_from(Path(place).parent if is_file else Path()), users_code(f"Loading {place}", cure):
        found: Any = SimpleNamespace(**runpy.run_path(place)) if is_file else import_module(place)
    offered = [key for key, value in vars(found).items() if is_code(value) and not key.startswith("_")]
    for part in name.split("."):
        found = getattr(found, part, None)
    if not is_code(found):
        choice = f"Choose from: {listing(offered)}." if offered else "Define it there."
        raise TorchopeError(f"{place} has no function {name}. {choice}")
    return found


def _nearest(text: str) -> str | None:
    """A question that offers the file of the same folder whose name is most alike."""
    path = Path(text)
    with suppress(OSError, ValueError):
        names = {name.casefold(): name for name in sorted(os.listdir(path.parent))}
        for near in get_close_matches(path.name.casefold(), names, n=1, cutoff=0.7):
            return f"Did you mean {shown(path.parent / names[near], 200)}?"
    return None


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    entry = str(folder.resolve())
    sys.path.insert(0, entry)
    try:
        yield
    finally:
        if entry in sys.path:
            sys.path.remove(entry)
