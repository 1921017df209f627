"""Logs as plain values for a checkpoint, and as a table in the standard column names."""

from __future__ import annotations

from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from torchope.logs.doses import Axis
from torchope.logs.logs import Logs
from torchope.logs.rows import Column, Doubt, Rows

if TYPE_CHECKING:
    import pandas as pd


def pack(logs: Logs) -> dict[str, Any]:
    """Only numeric arrays and plain values, so that loading them runs no code."""
    rows = {field.name: _packed(getattr(logs._rows, field.name)) for field in fields(Rows)}
    return {"rows": rows, "notes": list(logs._notes), "source": logs._source, "doubts": _packed(logs._doubts)}


def unpack(packed: dict[str, Any]) -> Logs:
    rows = dict(packed["rows"])
    for name in ("state_columns", "proxy_columns", "action_parts"):
        rows[name] = tuple(_column(column) for column in rows.get(name, ()))
    for name in ("action_column", "confounder_column"):
        rows[name] = rows[name] and _column(rows[name])
    rows["action_grid"] = tuple(Axis(*map(tuple, axis)) for axis in rows.get("action_grid", ()))
    rows["posterior_levels"] = tuple(rows["posterior_levels"])
    rows["listed_order"] = tuple(rows.get("listed_order", ()))
    # Format 2 has only doubts about endings, and stores no codes.
    doubts = [("endings", doubt) if isinstance(doubt, str) else doubt for doubt in packed.get("doubts", ())]
    return Logs(Rows(**rows), tuple(packed["notes"]), packed["source"], tuple(map(Doubt._make, doubts)))


def to_frame(logs: Logs) -> pd.DataFrame:
    """A table that `Logs.read` understands with no mapping. Roles that are only mapped still need one."""
    import pandas as pd

    rows = logs._rows
    table = {"trajectory": rows.trajectory, "step": rows.steps()}
    names = _names("state", rows.state_columns)
    for name, column, values in zip(names, rows.state_columns, rows.states.T, strict=True):
        table[name] = _decoded(values[rows.state], column)
    parts, values = rows.action_values()
    heads = _names("action", parts) if len(parts) > 1 else ["action"]
    table |= {name: _decoded(own, part) for name, part, own in zip(heads, parts, values.T, strict=True)}
    table["reward"] = np.where(rows.seen, rows.reward, np.nan)
    for name, column, values in zip(names, rows.state_columns, rows.states.T, strict=True):
        table[f"next_{name}"] = _decoded(np.append(values, np.nan)[rows.next_state], column)
    if rows.terminal.any():
        table["terminal"] = rows.terminal.astype(np.int64)
    if rows.censored is not None:
        table["censored"] = rows.censored.astype(np.int64)
    names = _names("proxy", rows.proxy_columns)
    for name, column, values in zip(names, rows.proxy_columns, rows.proxies.T, strict=True):
        table[name] = _decoded(values, column)
    if rows.confounder is not None and rows.confounder_column is not None:
        table["confounder"] = _decoded(rows.confounder, rows.confounder_column)
    if rows.posterior is not None:
        for level, values in zip(rows.posterior_levels, rows.posterior.T, strict=True):
            table[f"posterior_{level}"] = values
    if rows.length is not None:
        table["stop"] = rows.steps() + rows.length
    optional = {"weight": rows.weight, "propensity": rows.propensity, "cluster": rows.cluster}
    return pd.DataFrame(table | {name: values for name, values in optional.items() if values is not None})


def _packed(value: Any) -> Any:
    if isinstance(value, Column):
        return {"name": value.name, "categories": _packed(value.categories), "added": value.added}
    if isinstance(value, Axis):
        return _packed((value.atoms, value.knots))
    if isinstance(value, tuple):
        return [_packed(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _column(packed: dict[str, Any]) -> Column:
    categories = packed["categories"]
    return Column(
        packed["name"], None if categories is None else tuple(categories), packed.get("added", False)
    )


def _names(role: str, columns: tuple[Column, ...]) -> list[str]:
    names = [column.name for column in columns]
    return [
        name if name.lower() == role or name.lower().startswith(f"{role}_") else f"{role}_{name}"
        for name in names
    ]


def _decoded(values: np.ndarray, column: Column) -> Any:
    import pandas as pd

    if column.categories is None:
        return values
    codes = np.nan_to_num(values, nan=-1).astype(np.int64)
    if (codes >= 0).all():
        return np.asarray(column.categories)[codes]
    return pd.array(list(column.categories)).take(codes, allow_fill=True)
