"""The files in which `improve` keeps its policies. A user's own may have the same names."""

from contextlib import suppress
from pathlib import Path

from torchope.base.errors import TorchopeError
from torchope.base.files import checksum_of
from torchope.results.document import Document, read_document

POLICY_FILES = ("policy.csv", "policy.json", "tree.json")


def untouched(folder: Path) -> list[str]:
    """Those that are just as the folder's result wrote them."""
    checksums = _improvement(folder).get("checksums", {})
    return [
        name for name in POLICY_FILES if name in checksums and checksums[name] == checksum_of(folder / name)
    ]


def superseded(folder: Path) -> list[str]:
    """Those that would pass for a newer run's. With no checksum, any that `improve` is known to have made."""
    from torchope.policies.learned.storage import is_learned

    about = _improvement(folder)
    unchecked = [name for name in POLICY_FILES if name not in about.get("checksums", {})]
    made = [name for name in unchecked if name in about.get("files", ()) or is_learned(folder / name)]
    return [*untouched(folder), *made]


def _improvement(folder: Path) -> Document:
    with suppress(TorchopeError, KeyError, TypeError, ValueError):
        return dict(read_document(folder / "result.json")["improvement"])
    return {}
