"""Embeddings: many numeric columns that are one thing, and the few columns of code that stand for each."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchope.logs.rows import Column, Rows

STATE, PROXY = "state", "proxy"
# Fewer columns are taken one by one. A state's relevances cope with more than the latent model does.
LEAST_COLUMNS = {STATE: 64, PROXY: 32}
MOST_LOOSE = 100  # columns whose names have no stem in common, past which they are one embedding too
_NUMBER = re.compile(r"[\W_]*(\d+)")


@dataclass(frozen=True, eq=False)
class Code:
    """A checkpoint stores it."""

    role: str
    name: str
    places: list[int]  # of the columns that it stands for, among its role's
    values: np.ndarray  # [states or rows, k], NaN where the whole embedding is missing
    encoder: str = ""  # in words
    blurred: bool = False  # a state's code may lack enough of the state to matter

    @property
    def columns(self) -> list[Column]:
        """Those of a proxy all bear its name, since they are one proxy with one role."""
        numbers = range(1, self.values.shape[1] + 1)
        return [Column(self.name if self.role == PROXY else f"{self.name} code {at}") for at in numbers]

    def of_rows(self, kept: np.ndarray) -> "Code":
        return replace(self, values=self.values[kept]) if self.role == PROXY else self


def families(names: Iterable[str], role: str) -> dict[str, list[str]]:
    """The embeddings among some numeric columns. Their names differ only in numbers, which order them."""
    stems: dict[str, list[str]] = {}
    for name in names:
        stems.setdefault(_NUMBER.sub("", name) or role, []).append(name)
    found = {
        stem: sorted(own, key=_numbers) for stem, own in stems.items() if len(own) >= LEAST_COLUMNS[role]
    }
    loose = [name for stem, own in stems.items() if stem not in found for name in own]
    if len(loose) > MOST_LOOSE:
        found[f"other_{role}" if found else role] = loose
    return found


def embeddings_among(columns: Sequence[Column], role: str, apart: Sequence[str] = ()) -> dict[str, list[int]]:
    """By name, the places of each one's columns. Those named `apart` belong to none."""
    places = {column.name: place for place, column in enumerate(columns) if column.categories is None}
    found = families((name for name in places if name not in apart), role)
    return {stem: [places[name] for name in names] for stem, names in found.items()}


def coded(rows: Rows, codes: Sequence[Code]) -> Rows:
    """With each code in place of its embedding. The rows and the states keep their order."""
    if not codes:
        return rows
    state_columns, states = _replaced(rows.state_columns, rows.states, codes, STATE)
    proxy_columns, proxies = _replaced(rows.proxy_columns, rows.proxies, codes, PROXY)
    return replace(
        rows, state_columns=state_columns, states=states, proxy_columns=proxy_columns, proxies=proxies
    )


def coded_name(rows: Rows, codes: Sequence[Code], place: int) -> str:
    """What a logged proxy is called among the coded rows."""
    holders = (code.name for code in codes if code.role == PROXY and place in code.places)
    return next(holders, rows.proxy_columns[place].name)


def _replaced(
    columns: Sequence[Column], values: np.ndarray, codes: Sequence[Code], role: str
) -> tuple[tuple[Column, ...], np.ndarray]:
    """The codes come first. One mark of gaps serves for a whole embedding."""
    own = [code for code in codes if code.role == role]
    gone = {columns[place] for code in own for place in code.places}
    gone |= {columns[place].gaps for code in own for place in code.places[1:]}
    kept = [place for place, column in enumerate(columns) if column not in gone]
    named = (*(column for code in own for column in code.columns), *(columns[place] for place in kept))
    return named, np.column_stack([*(code.values for code in own), values[:, kept]])


def _numbers(name: str) -> list[int]:
    return [int(number) for number in _NUMBER.findall(name)]
