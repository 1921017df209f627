"""The table of actions and their features, and a few groups of like actions that the models tell apart."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs import limits
from torchope.logs.columns.cells import absent, numbers, parse, require
from torchope.logs.columns.encoding import categorise
from torchope.logs.formats.sources import load
from torchope.logs.rows import Column
from torchope.logs.spelling import column_key, counted, listing, shown, value_key
from torchope.logs.table import Table

MOST_GROUPS, GROUP_ROWS = 16, 200
MOST_FEATURES, MOST_KINDS = 64, 200  # of the principal components, and of a feature's categories
_WITH_UNIT = re.compile(r"\W*\d+[.,]\d+\D*")


@dataclass(frozen=True, eq=False)
class Catalogue:
    source: str
    names: tuple[int | float | str, ...]  # in the table's order
    features: np.ndarray  # [actions, f], centred


def read_catalogue(source: Any, logs: Table, action: list[str]) -> Catalogue:
    """`action` is the logs' column. Notes go to the `logs`."""
    if len(action) > 1:
        raise TorchopeError(
            f"env.actions needs the action in one column, and it is in {listing(action)}. Name the column "
            "that holds its identifier with env.columns.action."
        )
    keys = ("action", column_key(action[0]))
    table = load(source, lambda name: column_key(name) in keys)
    if not (found := [name for key in keys for name in table.names if column_key(name) == key]):
        raise TorchopeError(
            f"{table.source} has no column action, only {listing(table.names, 12)}. env.actions is a table "
            "with a row for each action: its name under `action`, and its features in the other columns."
        )
    names = _names(table, found[0])
    features = {name: _coded(table, name) for name in table.names if name != found[0]}
    if len(features) > 1 and (bare := np.all([absent(table, name) for name in features], 0)).any():
        cure = "It has no features. Fill in some, or delete the row if it holds totals or notes."
        raise table.fault(bare, found[0], cure)
    used = [name for name, values in features.items() if values.size]
    if idle := [name for name in features if name not in used]:
        table.note(f"Ignored columns, which are constant or hardly recur: {listing(idle)}.")
    table.note(f"The actions' features are {listing(used, 12) or 'none'}.")
    for note in table.notes:
        logs.note(f"{table.source}: {note}")
    points = np.hstack([np.zeros((len(names), 0)), *features.values()])
    if points.shape[1] > MOST_FEATURES:
        points = points @ _axes(points)[:, :MOST_FEATURES]
    return Catalogue(table.source, names, points)


def listed_actions(
    table: Table, name: str, catalogue: Catalogue, order: np.ndarray | slice
) -> dict[str, Any]:
    """The fields of `Rows` that hold the action, for the rows in this order."""
    logged, (codes,) = categorise(table, [parse(table, name, literal=True)], lambda count: None)
    codes = require(table, name, codes, "an action").astype(np.int64)
    place = {value_key(action): at for at, action in enumerate(catalogue.names)}
    action = np.array([place.get(value_key(value), -1) for value in logged.categories or ()])[codes]
    if (action < 0).any():
        cure = f"{catalogue.source} does not list that action. Add a row for it, or spell the two alike."
        raise table.fault(action < 0, name, cure)
    counts = np.bincount(action[order], minlength=len(place))
    group = _groups(catalogue.features, counts, min(MOST_GROUPS, max(2, counts.sum() // GROUP_ROWS)))
    table.note(
        f"{np.count_nonzero(counts):,} of the {counted(len(place), 'action')} were logged. The models tell "
        f"apart {counted(group.max() + 1, 'group')} of like ones."
    )
    return {
        "action": action[order],
        "action_column": Column(name, catalogue.names),
        "action_features": catalogue.features,
        "action_group": group,
    }


def _names(table: Table, name: str) -> tuple[int | float | str, ...]:
    if len(table) > limits.MAX_LISTED_ACTIONS:
        raise TorchopeError(
            f"{table.source} has {len(table):,} rows, and the limit is {limits.MAX_LISTED_ACTIONS:,} "
            "actions. Keep those that the logs or a policy take."
        )
    column, (codes,) = categorise(table, [parse(table, name, literal=True)], lambda count: None)
    codes = require(table, name, codes, "an action").astype(np.int64)
    if (repeated := np.bincount(codes)[codes] > 1).any():
        raise table.fault(repeated, name, "Keep one row for each action.")
    return tuple((column.categories or ())[code] for code in codes)


def _coded(table: Table, name: str) -> np.ndarray:
    """[actions, any width]: standardised numbers, with gaps at their mean, or text as indicators."""
    cells = parse(table, name)
    words = [text for text in cells.texts if not _WITH_UNIT.fullmatch(text)]
    if cells.values is None or 2 * len(words) < len(cells.values):
        values = numbers(table, cells)[:, None]
        known = values[~np.isnan(values)]
        if not len(known) or known.min() == known.max():
            return values[:, :0]
        if gaps := len(values) - len(known):
            table.note(f"Empty cells of {shown(name)} were taken as its mean ({gaps:,}).")
        return np.nan_to_num((values - known.mean()) / known.std())
    codes = np.nan_to_num(categorise(table, [cells], lambda count: None)[1][0], nan=-1)
    kinds, counts = np.unique(codes, return_counts=True)
    common = np.argsort(-counts, kind="stable")[:MOST_KINDS]
    marks = codes[:, None] == kinds[common[(counts[common] > 1) & (counts[common] < len(codes))]]
    return marks - marks.mean(0)


def _groups(points: np.ndarray, counts: np.ndarray, most: int) -> np.ndarray:
    """The group whose logged actions differ most is cut in two, across its longest axis, again and again."""
    group = np.zeros(len(points), dtype=np.int64)

    def centred(members: np.ndarray) -> np.ndarray:
        return points[members] - counts[members] @ points[members] / counts[members].sum()

    def spread(members: np.ndarray) -> float:
        return float(counts[members] @ np.square(centred(members)).sum(1))

    spreads = [spread(group == 0)]
    while len(spreads) < most and max(spreads) > 1e-9:
        widest = int(np.argmax(spreads))
        members = np.flatnonzero(group == widest)
        apart = centred(members)
        group[members[apart @ _axes(apart * counts[members, None] ** 0.5)[:, 0] > 0]] = len(spreads)
        spreads[widest] = spread(group == widest)
        spreads.append(spread(group == len(spreads)))
    return group


def _axes(centred: np.ndarray) -> np.ndarray:
    """The principal axes as columns, the longest first."""
    return np.linalg.eigh(centred.T @ centred).eigenvectors[:, ::-1]
