"""How logs were understood, in a few lines."""

import numpy as np

from torchope.logs.rows import Column, Rows
from torchope.logs.spelling import counted, listing, shown

MOST_COLUMNS = 6


def describe(rows: Rows, notes: tuple[str, ...], source: str) -> str:
    entries = [
        *_columns("state", rows.own_columns, rows.own_states()),
        *(
            [("action", _column(rows.action_column, rows.action))]
            if rows.dose is None
            else _columns("action", rows.action_parts, rows.dose)
        ),
        ("reward", _rewards(rows)),
        ("next state", _next_states(rows)),
        *_columns("proxy", rows.proxy_columns, rows.proxies),
    ]
    if rows.confounder is not None and rows.confounder_column is not None:
        entries.append(("confounder", _column(rows.confounder_column, rows.confounder)))
    if rows.posterior is not None:
        entries.append(("posterior", f"over the levels {listing(rows.posterior_levels)}"))
    for role, values in (("weight", rows.weight), ("propensity", rows.propensity)):
        if values is not None:
            entries.append((role, _span(values)))
    if rows.length is not None:
        entries.append(("length", f"{_span(rows.length)} units of time, {rows.length.sum():,} in all"))
    if rows.cluster is not None:
        sizes = np.bincount(rows.cluster)
        entries.append(("cluster", f"{len(sizes):,} of {sizes.min():,} to {counted(sizes.max(), 'row')}"))
    lines = [f"Logs from {shown(source, 80)}: {_size(rows)}"]
    lines += [f"  {role:<11} {text}" for role, text in entries]
    return "\n".join(lines + [f"  - {note}" for note in notes])


def _size(rows: Rows) -> str:
    lengths = np.bincount(rows.trajectory)
    span = f"{lengths.min():,} to " * bool(lengths.min() < lengths.max()) + counted(lengths.max(), "step")
    trajectories = counted(len(lengths), "trajectory", "trajectories")
    text = f"{counted(len(rows.state), 'row')} in {trajectories} of {span}"
    return text + (f", {counted(len(rows.states), 'state')}" if rows.discrete else "")


def _columns(role: str, columns: tuple[Column, ...], values: np.ndarray) -> list[tuple[str, str]]:
    if len(columns) <= MOST_COLUMNS:
        texts = [_column(column, own) for column, own in zip(columns, values.T, strict=True)]
    else:
        kinds = {
            "measurements": [column.name for column in columns if column.categories is None],
            "categories": [column.name for column in columns if column.categories is not None],
        }
        texts = [f"{kind} ({len(names)}): {listing(names, 30)}" for kind, names in kinds.items() if names]
    return [("" if place else role, text) for place, text in enumerate(texts)]


def _column(column: Column, values: np.ndarray) -> str:
    if column.categories is None:
        text = f"a measurement, {_span(values)}"
    else:
        text = f"{counted(len(column.categories), 'category', 'categories')} ({listing(column.categories)})"
    known = len(values) - int(np.isnan(values).sum())
    coverage = f", on {counted(known, 'row')} ({known / len(values):.1%})" if known < len(values) else ""
    return f"{shown(column.name)}: {text}{coverage}"


def _span(values: np.ndarray) -> str:
    return f"from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}"


def _rewards(rows: Rows) -> str:
    reward = rows.reward[rows.seen]
    censored = len(rows.reward) - len(reward)
    unseen = f"; not seen on {counted(censored, 'censored row')}" if censored else ""
    return f"mean {reward.mean():.4g}, {_span(reward)}{unseen}"


def _next_states(rows: Rows) -> str:
    text = f"known on {counted(int((rows.next_state >= 0).sum()), 'row')}"
    if endings := int(rows.terminal.sum()):
        text += f"; {counted(endings, 'ending')}"
    if lost := int(((rows.next_state < 0) & ~rows.terminal & rows.seen).sum()):
        text += f"; {counted(lost, 'row')} that went on out of sight"
    return text
