"""Paths as people give them: with ~ for the home folder, and a run's folder for a file in it."""

import os
from pathlib import Path

from torchope.base.errors import TorchopeError


def expanded(path: str | os.PathLike[str]) -> Path:
    # Unlike Path.expanduser, this leaves alone a name such as ~draft.csv.
    return Path(os.path.expanduser(path))


def run_file(path: str | os.PathLike[str], name: str) -> Path:
    path = expanded(path)
    return path / name if os.path.isdir(path) else path


def checkpoint_file(path: str | os.PathLike[str]) -> Path:
    file = run_file(path, "model.ckpt")
    if not file.is_file():
        raise TorchopeError(f"There is no checkpoint {file}. Give the model.ckpt in a run's folder.")
    return file
