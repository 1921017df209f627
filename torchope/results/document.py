"""The result document: the plain values that `result.json` holds."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchope.base.errors import TorchopeError

FORMAT = 1

Document = dict[str, Any]


def plain(value: Any) -> Any:
    """A copy that strict JSON can hold. Whatever is not finite, such as an unbounded end, becomes None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def to_json(document: Document) -> str:
    return json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def read_document(path: Path) -> Document:
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise TorchopeError(
            f"Cannot read {path}: {error.strerror}. Give a finished run's folder, or its result.json."
        ) from None
    except ValueError:
        raise TorchopeError(f"{path} is not JSON. Give a run's result.json, as it was written.") from None
    if not isinstance(document, dict) or "format" not in document:
        raise TorchopeError(f"{path} is not a result of torchope's. Give a run's result.json.")
    if document["format"] != FORMAT:
        raise TorchopeError(
            f"{path} has format {document['format']!r}, and this torchope reads format {FORMAT}. "
            "Read it with the version that wrote it, or a later one."
        )
    return document
