"""Match what a model was trained on with what the logs hold."""

from collections.abc import Sequence
from typing import Any

from torchope.base.errors import TorchopeError
from torchope.logs.rows import Rows
from torchope.logs.spelling import column_key, counted, listing, shown
from torchope.policies.layout import positions
from torchope.policies.views import coding, holds_text

WRAP = "wrap the model in a function of a pandas.DataFrame"


def actions_of(own: Sequence[Any], name: str, rows: Rows) -> tuple[list, tuple[str, ...]]:
    """The model's actions under the logs' names, and a caution if those had to be guessed."""
    own, logged = list(own), rows.actions
    if rows.dose is not None:
        return own, ()
    place = positions(own, logged)
    if own == list(range(len(logged))) and (place < 0).all() and holds_text(rows.action_column):
        return list(logged), (
            f"The policy {name} numbers its actions and the logs name them, so they were matched in sorted "
            f"order ({coding(rows.action_column)}). If it numbers them otherwise, {WRAP}.",
        )
    if (place < 0).any() and len(set(place[place >= 0])) < len(logged):
        # Each side has an action that the other lacks, as when one counts from 0 and the other from 1.
        raise TorchopeError(
            f"The policy {name} has the actions {listing(own)}, and the logs have {listing(logged)}. "
            f"Use the same names in both, or {WRAP}."
        )
    return own, ()


def columns_of(wanted: Sequence[str], name: str, rows: Rows) -> list[int]:
    """The place of each wanted column in the state, where its name may also begin with state_."""
    names = [column.name for column in rows.own_columns]
    keys = [column_key(own) for own in names]
    place = {key.removeprefix("state_"): at for at, key in enumerate(keys)}
    place |= {key: at for at, key in enumerate(keys)} | {own: at for at, own in enumerate(names)}
    found = [place.get(own, place.get(column_key(own), -1)) for own in wanted]
    if -1 in found:
        raise TorchopeError(
            f"The policy {name} reads {shown(wanted[found.index(-1)])}, which is not among the state columns "
            f"({listing(names, 30)}). Add it to env.columns.state, or {WRAP}."
        )
    return found


def check_width(width: int, name: str, rows: Rows) -> None:
    if width != len(rows.own_columns):
        raise TorchopeError(
            f"The policy {name} reads {counted(width, 'number')}, and the state has "
            f"{counted(len(rows.own_columns), 'column')}: "
            f"{listing([column.name for column in rows.own_columns])}. Make the state what the model was "
            f"trained on, or {WRAP}."
        )
