"""Policies as functions and as torch modules."""

import os
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import chain
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.rows import Rows
from torchope.logs.spelling import listing, shown
from torchope.policies.arrays import as_array, checked, shaped
from torchope.policies.target import Target

BATCH = 16_384


def imported(place: str, name: str) -> Callable:
    """The function `name` of a Python file or an importable module, which is run to get it."""
    is_file = place.lower().endswith(".py")
    if is_file and not os.path.isfile(place):
        raise TorchopeError(f"There is no file {place}. Check the path.")
    with _importing_from(Path(place).parent if is_file else Path()), _users_code(f"Loading {place}"):
        found: Any = SimpleNamespace(**runpy.run_path(place)) if is_file else import_module(place)
    offered = [key for key, value in vars(found).items() if callable(value) and not key.startswith("_")]
    for part in name.split("."):
        found = getattr(found, part, None)
    if not callable(found):
        choice = f"Choose from: {listing(offered)}." if offered else "Define it there."
        raise TorchopeError(f"{place} has no function {name}. {choice}")
    return found


def from_function(policy: Callable, name: str, rows: Rows, levels: tuple | None) -> Target:
    parts = []
    with _calling(policy) as call:
        for states in _batches(rows):
            with _users_code(f"Called with states of shape {states.shape}, the policy {name}"):
                answer = call(states)
            parts.append(shaped(as_array(answer, name), len(states), name, rows, levels))
    return checked(np.concatenate(parts), name, rows)


def _batches(rows: Rows) -> Iterator[np.ndarray]:
    """Copies of the states in the user's terms: numbers as logged, and text as its sorted position."""
    numeric = {
        place: np.array(column.categories, dtype=np.float64)
        for place, column in enumerate(rows.state_columns)
        if column.categories and not any(isinstance(value, str) for value in column.categories)
    }
    for start in range(0, len(rows.states), BATCH):
        states = rows.states[start : start + BATCH].copy()
        for place, values in numeric.items():
            states[:, place] = values[states[:, place].astype(np.int64)]
        yield states


@contextmanager
def _calling(policy: Any) -> Iterator[Callable]:
    # If torch has not been imported, the policy is no module.
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(policy, torch.nn.Module):
        yield policy
        return
    tensors = chain(policy.parameters(), policy.buffers())
    like = next((tensor for tensor in tensors if tensor.is_floating_point()), torch.zeros(0).float())
    modes = {module: module.training for module in policy.modules()}
    policy.eval()
    try:
        with torch.no_grad():
            yield lambda states: policy(torch.as_tensor(states, dtype=like.dtype, device=like.device))
    finally:
        for module, training in modes.items():
            module.training = training


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    entry = str(folder.resolve())
    sys.path.insert(0, entry)
    try:
        yield
    finally:
        if entry in sys.path:
            sys.path.remove(entry)


@contextmanager
def _users_code(doing: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        libraries = ("site-packages", "<frozen", os.path.dirname(os.__file__), __file__)
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not any(part in frame.filename for part in libraries)]
        where = f" at line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
        message = shown(" ".join(str(error).split()), 200).rstrip(".")
        raise TorchopeError(
            f"{doing} raised {type(error).__name__}{where}: {message}. Mend that code."
        ) from error
