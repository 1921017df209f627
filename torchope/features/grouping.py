"""Sums over groups of rows, and passes over rows in pieces."""

import hashlib
from collections.abc import Iterator
from functools import lru_cache

import pandas as pd
import torch
from torch import Tensor

CHUNK = 32_768


def group(*columns: Tensor) -> tuple[Tensor, Tensor]:
    """Number the distinct rows of some columns: each row's group, and each group's first row."""
    codes = None
    for column in columns:
        # Hashing is linear in the rows, where torch.unique sorts.
        numbers, values = pd.factorize(column.cpu().numpy(), use_na_sentinel=False)
        codes = numbers if codes is None else pd.factorize(codes * len(values) + numbers)[0]
    index = torch.as_tensor(codes, device=columns[0].device)
    rows = torch.arange(len(index), device=index.device)
    first = index.new_full((int(index.max()) + 1,), len(index)).scatter_reduce_(0, index, rows, "amin")
    return index, first


def fixed_by(keys: Tensor, values: Tensor) -> bool:
    """Whether rows with the same key always have the same value."""
    index, first = group(keys)
    return bool((values == values[first][index]).all())


def total(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Sum the rows of `values` into `size` groups."""
    if values.dim() == 1:
        return values.new_zeros(size).index_add_(0, index, values)
    flat = values.flatten(1)
    sums = flat.new_zeros(size, flat.shape[1]).scatter_add_(0, index.long()[:, None].expand_as(flat), flat)
    return sums.view(size, *values.shape[1:])


def effective_rows(weights: Tensor) -> float:
    """How many rows of equal weight these are worth."""
    return float(weights.sum().square() / (weights @ weights).clamp_min(1e-300))


def rows_of(values: Tensor, index: Tensor | slice) -> Tensor:
    """`values[index]`, by the quicker way where the index holds places."""
    if isinstance(index, Tensor) and index.dtype != torch.bool:
        return values.index_select(0, index)
    return values[index]


def chunks(rows: int, size: int = CHUNK) -> Iterator[slice]:
    return (slice(start, min(start + size, rows)) for start in range(0, rows, size))


def subsample(rows: int, most: int, seed: int, device: torch.device) -> Tensor:
    """At most `most` of the rows, drawn without replacement and kept in order."""
    if rows <= most:
        return torch.arange(rows, device=device)
    return _drawn(rows, most, seed, device)


@lru_cache(maxsize=32)
def _drawn(rows: int, most: int, seed: int, device: torch.device) -> Tensor:
    chosen = torch.randperm(rows, generator=torch.Generator().manual_seed(seed))[:most]
    return chosen.sort().values.to(device)


def fingerprint(*parts: object) -> str:
    """A name that changes with any of the parts."""
    digest = hashlib.blake2b(digest_size=10)
    for part in parts:
        digest.update(
            part.cpu().contiguous().numpy().data if isinstance(part, Tensor) else repr(part).encode()
        )
    return digest.hexdigest()
