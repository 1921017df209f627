"""Names that a package imports on first use, so that --help and mistakes answer before torch has loaded."""

import importlib
from collections.abc import Callable
from typing import Any


def lazily(package: str, homes: dict[str, list[str]]) -> Callable[[str], Any]:
    """A `__getattr__` for a package, from the names that each of its modules holds."""

    def find(name: str) -> Any:
        for module, names in homes.items():
            if name in names:
                return getattr(importlib.import_module(f"{package}.{module}"), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
