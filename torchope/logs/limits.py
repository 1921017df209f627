"""How large logs may be. Past these, a column has nearly always been taken for something it is not."""

import os
from functools import cache
from pathlib import Path

from torchope.base.errors import TorchopeError

MAX_ROWS = 100_000_000
MAX_COLUMNS = 12_500  # room for the widest state, next state and proxies
MAX_STATE_COLUMNS = 4_200
MAX_PROXIES = 4_200  # an embedding of 4,096, and some more
MAX_ACTIONS = 1_000
MAX_LISTED_ACTIONS = 100_000  # in a table of their features
MAX_STATES = 200_000
MAX_CATEGORIES = 10_000  # in a state column that stands beside measurements
MAX_PROXY_CATEGORIES = 1_000
MAX_CELLS = 100_000_000
FEWEST_CLUSTERS = 6  # held-out tests need three, and as many to train on
# Reading holds a cell as parsed, as encoded and as ordered, with a copy in passing.
BYTES_PER_CELL = 32
# Logs pack to a fifth or a twentieth of their size. Only repetition without end packs to a hundredth.
MAX_PACKING = 100
ALWAYS_UNPACKED = 1 << 27


def check_size(source: str, rows: int, columns: int) -> None:
    """Refuse a table before it is loaded. `rows` may be a count so far."""
    if columns > MAX_COLUMNS:
        raise TorchopeError(
            f"{source} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Keep those that describe the decision, with one row a step."
        )
    if rows > MAX_ROWS:
        raise TorchopeError(f"{source} is over the limit of {MAX_ROWS:,} rows. Keep fewer trajectories.")
    if not fits(rows, columns):
        raise TorchopeError(
            f"{source} has {rows:,} rows or more, of {columns:,} columns, which is too much for "
            f"{memory() / 1e9:.1f} GB of memory. Keep fewer trajectories or columns."
        )


def fits(rows: int, columns: int) -> bool:
    return columns <= MAX_COLUMNS and rows * columns * BYTES_PER_CELL <= memory()


def check_unpacked(path: Path, size: int) -> None:
    """Refuse a file by the size of its text, which may be a count so far."""
    if size > max(ALWAYS_UNPACKED, MAX_PACKING * path.stat().st_size):
        raise TorchopeError(
            f"{path.name} unpacks to over {size / 1e6:,.0f} MB, past the limit of {MAX_PACKING} times its "
            "size. If it does hold logs, save them as plain CSV or Parquet."
        )


def check_cells(states: int, actions: int, levels: int) -> None:
    if states * actions * levels > MAX_CELLS:
        raise TorchopeError(
            f"{states:,} states × {actions:,} actions × {levels} confounder levels is over the limit of "
            f"{MAX_CELLS:,} cells. Group similar actions or states, or keep fewer trajectories."
        )


@cache
def memory() -> float:
    """The bytes that the machine has, or that its container allows."""
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return float("inf")
    try:
        with open("/sys/fs/cgroup/memory.max") as allowed:
            return min(total, int(allowed.read()))
    except (OSError, ValueError):
        return total
