"""The libraries that only some formats need."""

from importlib import import_module
from typing import Any

from torchope.base.errors import TorchopeError


def optional(module: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise TorchopeError(
            f"Reading {purpose} needs another package. Install it: pip install {package}"
        ) from None
