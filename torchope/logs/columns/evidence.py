"""The columns that tell of the confounder: proxies, labels and the user's own posterior."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.base.settings import MAX_LEVELS
from torchope.logs import limits
from torchope.logs.columns.cells import numbers, parse, require
from torchope.logs.columns.codes import WORDS, far_values, is_usual
from torchope.logs.columns.encoding import CATEGORY, encode
from torchope.logs.distributions import normalised
from torchope.logs.rows import Column
from torchope.logs.spelling import Value, counted, listing, shown, value_key
from torchope.logs.table import Table


def read_proxies(
    table: Table, names: list[str], kinds: dict[str, str]
) -> tuple[tuple[Column, ...], np.ndarray]:
    if len(names) > limits.MAX_PROXIES:
        raise TorchopeError(
            f"{table.source} has {len(names):,} proxies, and the limit is {limits.MAX_PROXIES:,}. "
            "Shrink the pictures or embeddings, or choose among them with env.columns.proxy."
        )
    columns, readings = [], []
    for name in names:
        limit = partial(_check_count, name, "a proxy", limits.MAX_PROXY_CATEGORIES)
        column, (values,) = encode(table, [name], kinds.get(name), limit)
        if not _is_empty(table, name, values):
            columns.append(column)
            readings.append(values)
    return tuple(columns), np.stack(readings, axis=1) if readings else np.empty((len(table), 0))


def read_labels(table: Table, name: str, kind: str | None) -> tuple[Column, np.ndarray] | tuple[None, None]:
    limit = partial(_check_count, name, "the confounder", MAX_LEVELS)
    table = table if kind == CATEGORY else _without_codes(table, name)
    column, (values,) = encode(table, [name], kind, limit)
    if _is_empty(table, name, values):
        return None, None
    if np.nanmin(values) == np.nanmax(values):
        table.note(
            f"{shown(name)} shows only one level, which tells nothing of the others, and was left out. "
            "Label a random share of rows. If the confounder never varies, add latent=none."
        )
        return None, None
    if kind is None and column.categories is None:
        # A few fractions that recur, such as 0.1 and 0.2, are names of levels.
        labels = values[~np.isnan(values)]
        if len(np.unique(labels)) <= min(MAX_LEVELS, max(2, len(labels) // 2)):
            column, (values,) = encode(table, [name], CATEGORY, limit)
    return column, values


def _without_codes(table: Table, name: str) -> Table:
    """A mark for rows that nobody labelled would pass for a level of the confounder."""
    cells = parse(table.aside(), name)
    codes, found = pd.factorize(cells.array) if cells.values is None else (cells.array, cells.values)
    amounts = np.unique([value for value in found if not isinstance(value, str | None)]).astype(float)
    far = list(far_values(amounts))
    marks: set[Value] = {
        value for value in far if is_usual(value) or (value == -1 and len(amounts) > MAX_LEVELS)
    }
    marks |= {word for word in cells.texts if WORDS.fullmatch(word)}
    marked = np.isin(codes, [place for place, value in enumerate(found) if value in marks])
    if marks:
        spelled = listing(sorted(str(mark).removesuffix(".0") for mark in marks))
        table.note(
            f"In {shown(name)}, {spelled} was taken as unlabelled ({counted(int(marked.sum()), 'row')}). "
            f"If it is a level, add env.categories={shown(name)}."
        )
        frame = table.frame.copy(deep=False)
        frame[name] = table.column(name).mask(marked)
        return replace(table, frame=frame)
    # Labels are dear, so a column that is full, and mostly of one odd value, is suspect.
    if len(found) > 2 and (codes >= 0).all() and (counts := np.bincount(codes)).max() > len(codes) / 2:
        commonest = found[counts.argmax()]
        if (commonest in far and commonest != 0) or cells.texts == [commonest]:
            table.doubt(
                f"{shown(name)} is {shown(commonest)} on most rows, which was taken for a level. If it marks "
                f"rows with no label, leave those cells empty. If not, add env.categories={shown(name)}.",
                "data",
            )
    return table


def read_posterior(table: Table, names: list[str]) -> tuple[tuple[str, ...], np.ndarray]:
    levels = tuple(re.sub(r"^posterior[_ .-]", "", name, flags=re.IGNORECASE) for name in names)
    if not 2 <= len(set(map(value_key, levels))) == len(levels) <= MAX_LEVELS:
        raise TorchopeError(
            f"A posterior needs one column for each of 2 to {MAX_LEVELS} levels, and {table.source} has "
            f"{listing(names)}. Give each level its column, or ignore them with 'env.columns.posterior=[]'."
        )
    shares = [require(table, name, numbers(table, parse(table, name)), "its posterior") for name in names]
    what = f"The posterior columns of {table.source}"
    return levels, normalised(np.stack(shares, axis=1), what, lambda row: f"in {table.row(row)}")


def _is_empty(table: Table, name: str, values: np.ndarray) -> bool:
    if empty := bool(np.isnan(values).all()):
        table.note(f"{shown(name)} is empty on every row and was left out.")
    return empty


def _check_count(name: str, role: str, most: int, count: int) -> None:
    if count > most:
        raise TorchopeError(
            f"{shown(name)} has {count:,} categories, and the limit for {role} is {most:,}. "
            f"If it is an amount, add env.measurements={shown(name)}. Otherwise group its values."
        )
