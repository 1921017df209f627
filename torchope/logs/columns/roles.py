"""Which columns play which role."""

import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from torchope.base.errors import TorchopeError
from torchope.logs.columns.encoding import CATEGORY, MEASUREMENT
from torchope.logs.rows import ROLES
from torchope.logs.spelling import column_key, listing, shown, trimmed
from torchope.logs.table import Known, Table

PLURAL = ("state", "next_state", "proxy", "posterior")
SINGLE = tuple(role for role in ROLES if role not in PLURAL)
REQUIRED = ("state", "action", "reward")
# Names that other tools use. They are suggested and never assumed.
USUAL = {
    "trajectory": "episode episode_id trajectory_id patient patient_id stay_id session session_id user_id id",
    "step": "t time timestep timestamp date datetime day",
    "state": "obs observation observations states",
    "action": "actions treatment",
    "reward": "rewards outcome",
    "next_state": "next_obs next_observation next_observations next_states",
    "terminal": "done dones terminals terminated terminations",
    "timeout": "timeouts truncated truncations",
}

Roles = dict[str, list[str]]


def wanted(columns: Mapping[str, Any] | None) -> Roles:
    """The user's mapping, with a list of names for each role in it."""
    if not isinstance(columns, Mapping | None):
        raise TorchopeError("columns must map roles to column names, as in {'action': 'dose'}.")
    mapped = {role: _names(names) for role, names in (columns or {}).items() if names is not None}
    for role, names in mapped.items():
        if role not in ROLES:
            raise TorchopeError(f"There is no role {role}. Choose from: {', '.join(ROLES)}.")
        if role in SINGLE and role != "trajectory" and len(names) > 1:
            raise TorchopeError(
                f"{role} takes one column, not {listing(names)}. Choose one, or combine them."
            )
    return mapped


def recogniser(mapped: Roles) -> Known:
    keys = {column_key(name) for names in mapped.values() for name in names}
    return lambda name: column_key(name) in keys or _own_role(name) is not None


def assign(table: Table, mapped: Roles) -> Roles:
    """Each role's columns. Next states are in the order of the states, which is the file's."""
    roles = {role: [own for name in names for own in _find(table, name)] for role, names in mapped.items()}
    taken = [name for names in roles.values() for name in names]
    if twice := [name for name in taken if taken.count(name) > 1]:
        raise TorchopeError(f"The column {shown(twice[0])} is mapped twice. Give it one role.")
    free = [name for name in table.names if name not in taken]
    own = {name: _own_role(name) for name in free}
    for role in SINGLE + PLURAL:
        names = roles.setdefault(role, [name for name in free if own[name] == role])
        _check_count(table, role, names, free)
    if "next_state" not in mapped:
        roles["next_state"] = _next_states(table, roles, free)
    elif roles["next_state"] and len(roles["next_state"]) != len(roles["state"]):
        raise TorchopeError("Map as many next_state columns as state columns, in the same order.")
    order = sorted(range(len(roles["state"])), key=lambda place: table.names.index(roles["state"][place]))
    for role in ("state", "next_state"):
        roles[role] = [roles[role][place] for place in order if roles[role]]
    return roles


def kinds(table: Table, roles: Roles, categories: Any, measurements: Any) -> dict[str, str]:
    """The columns whose kind the user has chosen, by their own name or by their role's."""
    chosen: dict[str, str] = {}
    state_of = dict(zip(roles["next_state"], roles["state"], strict=False))
    for kind, given in ((CATEGORY, categories), (MEASUREMENT, measurements)):
        allowed = roles["state"] + roles["proxy"] + roles["confounder"] + roles["action"] * (kind == CATEGORY)
        for entry in _names(given):
            of_role = entry not in table.names and roles.get(column_key(entry))
            for name in of_role or _find(table, entry):
                name = state_of.get(name, name)
                if name not in allowed:
                    raise TorchopeError(
                        f"{shown(name)} cannot be made a {kind}. Choose from: {listing(allowed)}."
                    )
                if chosen.setdefault(name, kind) != kind:
                    raise TorchopeError(
                        f"{shown(name)} is among both categories and measurements. Choose one."
                    )
    return chosen


def likely(role: str, names: Sequence[str]) -> str | None:
    """A column that was perhaps meant for the role."""
    keys = {column_key(name): name for name in names}
    usual = [key for key in USUAL.get(role, "").split() if key in keys]
    return next((keys[key] for key in usual + get_close_matches(role, keys, 1, 0.8)), None)


def _names(given: Any) -> list[str]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return [] if given is None else [trimmed(name) for name in (given if several else [given])]


def _own_role(name: str) -> str | None:
    key = column_key(name)
    if key in ROLES and key != "posterior":
        return key
    return next((role for role in PLURAL if key.startswith(f"{role}_")), None)


def _find(table: Table, name: str) -> list[str]:
    """The column of that name, or those that an array of that name was spread over."""
    if name in table.names:
        return [name]
    key = column_key(name)
    for pattern in (re.escape(key), re.escape(key) + r"_\d+"):
        if found := [own for own in table.names if re.fullmatch(pattern, column_key(own))]:
            return found
    raise TorchopeError(
        f"{table.source} has no column {shown(name)}. Choose from: {listing(table.names, 30)}."
    )


def _check_count(table: Table, role: str, names: list[str], free: list[str]) -> None:
    if not names and role in REQUIRED:
        guess = shown(likely(role, free) or "NAME")
        has = "has no header. Its columns are called" if table.headless else "has"
        raise TorchopeError(
            f"There is no {role} column in {table.source}, which {has}: {listing(table.names, 30)}. "
            f"Say which it is with env.columns.{role}={guess}."
        )
    repeated = len({column_key(name) for name in names}) < len(names)
    if repeated or (len(names) > 1 and role in SINGLE and role != "trajectory"):
        raise TorchopeError(
            f"{table.source} has more than one column for {role}: {listing(names)}. Rename or delete one."
        )


def _next_states(table: Table, roles: Roles, free: list[str]) -> list[str]:
    states, found = roles["state"], roles["next_state"]
    keys = {column_key(name): name for name in free}
    if len(states) == len(found) == 1 and column_key(found[0]) == "next_state":
        return found
    paired = [keys.get(f"next_{key}") or keys.get(f"next_state_{key}") for key in map(column_key, states)]
    names = [name for name in paired if name]
    if (len(names) == len(states) and set(found) <= set(names)) or not found:
        return names if len(names) == len(states) else []
    raise TorchopeError(
        f"The next-state columns of {table.source} ({listing(found)}) do not match its state columns "
        f"({listing(states)}). Map them in order with env.columns.next_state, or to [] to use the next row."
    )
