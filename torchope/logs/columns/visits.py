"""One row a person, with columns for each visit, as a table with one row a step."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.columns.cells import absent
from torchope.logs.columns.roles import ENDINGS, Roles, likely, role_of
from torchope.logs.limits import check_size
from torchope.logs.spelling import column_key, folded, listing, shown
from torchope.logs.table import Table

_WORDS = ("t", "v", "w", "visit", "step", "time", "stage", "period", "wave", "day", "week", "month", "year")
_GAP = "[ _.-]"
# state_visit1, visit1_state, state_1, 1_state and L1.
_FORMS = [
    *(
        form.format(word=word, gap=_GAP)
        for word, form in product(
            [*_WORDS, ""],
            [r"(?P<stem>.+?){gap}+{word}{gap}*(?P<at>\d+)", r"{word}{gap}*(?P<at>\d+){gap}+(?P<stem>.+)"],
        )
    ),
    r"(?P<stem>.*[^\W\d_])(?P<at>\d+)",
]
_OUTCOMES = ("reward", "censored", *ENDINGS)

# The columns that share a stem, by the number of their visit or by its position.
Family = dict[int, str]


def by_step(table: Table, mapped: Roles) -> tuple[Table, Roles]:
    """Any other table is returned as it is."""
    keys = {column_key(name) for name in table.names}
    actions = {column_key(name) for name in mapped.get("action", ["action"])}
    if (len(actions) == 1 and actions <= keys) or "step" in {role_of(name, mapped) for name in table.names}:
        return table, mapped
    # The entries of an array are parts of one state or action, unless there is a reward for each.
    rewarded = any(_is_reward_entry(name, mapped) for name in table.entries)
    numbered = [name for name in table.names if rewarded or name not in table.entries]
    for form in _FORMS:
        families = _families(numbered, form, mapped)
        stems = {column_key(name): stem for stem, own in families.items() for name in own.values()}
        own = {
            role: list(dict.fromkeys(stems.get(column_key(name), name) for name in names))
            for role, names in mapped.items()
        }
        acts = [family for stem, family in families.items() if role_of(stem, own) == "action"]
        if acts and (long := _lengthened(table, own, families, acts[0])):
            return long
    return table, mapped


def _is_reward_entry(name: str, mapped: Roles) -> bool:
    return "reward" in (role_of(name, mapped), role_of(name.rpartition("_")[0], mapped))


def _families(names: list[str], form: str, mapped: Roles) -> dict[str, Family]:
    pattern, spelled = re.compile(form, re.IGNORECASE), dict[str, str]()
    families: dict[str, Family] = defaultdict(dict)
    for name in names:
        if found := pattern.fullmatch(name):
            families[spelled.setdefault(column_key(found["stem"]), found["stem"])][int(found["at"])] = name
    # A name that stands alone, such as spo2, keeps its number. An outcome may belong to one visit.
    return {stem: own for stem, own in families.items() if len(own) > 1 or role_of(stem, mapped) in _OUTCOMES}


def _lengthened(
    table: Table, mapped: Roles, families: dict[str, Family], acts: Family
) -> tuple[Table, Roles] | None:
    roles = {stem: role_of(stem, mapped) for stem in families}
    ids = [name for name in table.names if role_of(name, mapped) == "trajectory"]
    rewarded = "reward" in roles.values()
    if (ids and table.frame[ids].duplicated().any()) or not (rewarded or "state" in roles.values()):
        return None
    placed = {stem: _placed(table, own, acts, roles[stem]) for stem, own in families.items()}
    visits, named = sorted(acts), listing([acts[visit] for visit in sorted(acts)], 3)
    if odd := [stem for stem, own in placed.items() if own is None and roles[stem]]:
        if not rewarded:
            return None
        raise TorchopeError(
            f"In {table.source}, {listing(list(families[odd[0]].values()))} do not line up with the "
            f"visits of {named}. Number each visit's columns alike, or give one row a step."
        )
    if not (ids or rewarded):
        guess = shown(likely("trajectory", table.names) or "NAME")
        raise TorchopeError(
            f"In {table.source}, {named} may be one person's visits or the parts of one action. For visits, "
            f"name each row's person with env.columns.trajectory={guess}. "
            "For parts, add a step column."
        )
    table.note(f"Each row was read as one trajectory, with a step for each of {named}.")
    return _stacked(table, mapped, {stem: own for stem, own in placed.items() if own}, visits, bool(ids))


def _placed(table: Table, family: Family, acts: Family, role: str | None) -> Family | None:
    """By the position of the action that each goes with. A state may come after the last."""
    visits = sorted(acts)
    place = {visit: position for position, visit in enumerate(visits)}
    if len(outside := [visit for visit in family if visit not in place]) != 1:
        return None if outside else {place[visit]: name for visit, name in family.items()}
    if outside[0] > visits[-1]:
        # An outcome may be numbered as the state that it arrives with.
        ahead = role in ("reward", "censored")
        if ahead and visits[0] in family:
            return None
        return {place.get(visit, len(visits)) - ahead: name for visit, name in family.items()}
    if outside[0] > visits[0]:
        return None
    # The one from before the first visit is what the first action answered, unless the file has it otherwise.
    own = [table.names.index(family[visit]) for visit in visits[:2] if visit in family]
    between = len(own) == 2 and own[0] < table.names.index(acts[visits[0]]) < own[1]
    if between or (role in _OUTCOMES and visits[-1] in family):
        return {place[visit]: name for visit, name in family.items() if visit in place}
    table.note(f"{shown(family[outside[0]])} goes with {shown(acts[visits[0]])}, and so on.")
    return {place.get(visit, -1) + 1: name for visit, name in family.items()}


def _stacked(
    table: Table, mapped: Roles, families: dict[str, Family], visits: list[int], identified: bool
) -> tuple[Table, Roles]:
    held = np.zeros((len(table), len(visits) + 1), dtype=bool)
    held[:, 0] = True
    for stem, family in families.items():
        if (role := role_of(stem, mapped)) in ("state", "action", "reward", *ENDINGS):
            for at, name in family.items():
                held[:, at] |= ~absent(table, name, zero=role in _OUTCOMES)
    person, place = np.nonzero(held)
    used = {name for family in families.values() for name in family.values()}
    fixed = [name for name in table.names if name not in used]
    check_size(table.source, len(person), len(fixed) + len(families))
    last = np.append(np.diff(person) > 0, True)
    columns = []
    for name, column in table.frame.items():
        if name not in used:
            column = column.iloc[person].reset_index(drop=True)
            columns.append(column.where(last) if role_of(name, mapped) in _OUTCOMES else column)
    for family in families.values():
        parts = [
            table.frame[name].iloc[person[place == at]].set_axis(np.flatnonzero(place == at)).dropna()
            for at, name in family.items()
        ]
        columns.append(
            pd.concat([part for part in parts if len(part)] or parts[:1]).reindex(range(len(person)))
        )
    names, mapped = fixed + list(families), dict(mapped)
    # Visits that are numbered by their date, as 0, 4 and 12 are, still follow each other.
    counting = visits[-1] - visits[0] == len(visits) - 1
    added = {} if identified else {"trajectory": ("the row", person)}
    if mapped.get("step") != [] and "step" not in {role_of(stem, mapped) for stem in families}:
        added["step"] = ("the visit", place + visits[0] * counting)
    for role, (name, values) in added.items():
        mapped[role] = [name]
        names.append(name)
        columns.append(pd.Series(values))
    frame = pd.DataFrame(dict(enumerate(columns))).set_axis(pd.Index(names, dtype=object), axis=1)
    numbers = np.append(visits, visits[-1] + 1)[place]
    frame.index = pd.MultiIndex.from_arrays([table.frame.index[person], numbers])
    faults = {
        stem: table.unusable[name]
        for stem, family in families.items()
        for name in family.values()
        if name in table.unusable
    }
    labels = table.labels | {
        stem: _labels(table, families[stem]) for stem in families if role_of(stem, mapped)
    }
    return replace(table, frame=frame, unusable=table.unusable | faults, merged={}, labels=labels), mapped


def _labels(table: Table, family: Family) -> dict[Any, str]:
    labels: dict[Any, str] = {}
    for name in family.values():
        for code, text in table.labels.get(name, {}).items():
            if folded(labels.setdefault(code, text)) != folded(text):
                raise TorchopeError(
                    f"In {table.source}, one code is '{shown(text)}' in {shown(name)} and "
                    f"'{shown(labels[code])}' at another visit. Code and label all visits alike."
                )
    return labels
