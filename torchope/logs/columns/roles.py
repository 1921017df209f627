"""Which columns play which role."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from pandas.util import hash_pandas_object

from torchope.base.errors import TorchopeError
from torchope.logs.columns.cells import flags
from torchope.logs.columns.encoding import CATEGORY, MEASUREMENT, is_amount
from torchope.logs.embeddings import LEAST_COLUMNS, PROXY, STATE, families
from torchope.logs.rows import ROLES
from torchope.logs.spelling import column_key, listing, shown, trimmed
from torchope.logs.table import Known, Table

PLURAL = ("state", "next_state", "proxy", "posterior")
SINGLE = tuple(role for role in ROLES if role not in PLURAL)
# One thing each, which several columns may spell.
COMPOUND = ("trajectory", "action", "terminal", "censored", "cluster")
# A patient's weight is no sampling weight, so these are used only if they are mapped.
ON_REQUEST = ("censored", "weight", "propensity", "cluster", "stop")
# These may name the reward's column: an event ends the trajectory, and an empty cell was not seen.
OF_REWARD = ("terminal", "censored")
REQUIRED = ("state", "action", "reward")
# Names that other tools use. They are suggested and never assumed.
USUAL = {
    "trajectory": "episode eps_id episode_id trajectory_id patient patient_id stay_id session "
    "session_id user_id id",
    "step": "t time timestep timestamp date datetime day",
    "state": "obs observation observations states",
    "action": "actions treatment",
    "reward": "rewards outcome",
    "next_state": "next_obs next_observation next_observations next_states",
    "terminal": "is_terminal ended finished",
    "censored": "censored censor cens censoring lost lost_to_follow_up ltfu dropout drop_out dropped_out",
    "weight": "weight weights sample_weight sampling_weight survey_weight",
    "propensity": "propensity propensities propensity_score pscore action_prob action_probability",
}
# Names that are assumed, the first that is there. `done` is no role of the user's: it may be either.
ENDINGS = {
    "terminal": "terminal terminated terminals terminateds terminations",
    "timeout": "timeout truncated timeouts truncateds truncations timelimit_truncated "
    "info_timelimit_truncated infos_timelimit_truncated",
    "done": "done dones is_done episode_terminals",
}
# A column of those names with more values than this is a count or a date.
FLAG_SPELLINGS = 6
RECURRING = 10  # rows to a state, on average
# D4RL's and RLlib's names, which are assumed if the table has all the required ones.
DIALECTS = [
    {"state": "observations", "action": "actions", "reward": "rewards", "next_state": "next_observations"},
    {"state": "obs", "action": "actions", "reward": "rewards", "next_state": "(?:new|next)_obs"}
    | {"trajectory": "eps_id|agent_index", "step": "t"},
]
_LETTER = re.compile(r"[^\W\d]")
_ACTION_PART = re.compile(r"action_(?!(prob|probs|probability|logp|log_prob|mask|dist_inputs)(_|$)).+")

Roles = dict[str, list[str]]


def wanted(columns: Mapping[str, Any] | None) -> Roles:
    """The user's mapping, with a list of names for each role in it."""
    if not isinstance(columns, Mapping | None):
        raise TorchopeError("columns must map roles to column names, as in {'action': 'dose'}.")
    mapped = {role: _names(names) for role, names in (columns or {}).items() if names is not None}
    for role, names in mapped.items():
        if role not in ROLES:
            raise TorchopeError(f"There is no role {role}. Choose from: {', '.join(ROLES)}.")
        if role in SINGLE and role not in COMPOUND and len(names) > 1:
            raise TorchopeError(
                f"{role} takes one column, not {listing(names)}. Choose one, or combine them."
            )
    return mapped


def recogniser(mapped: Roles) -> Known:
    keys = {column_key(name) for names in mapped.values() for name in names}
    lettered = all(map(_LETTER.search, keys))

    def known(name: str) -> bool:
        # A wide file shows a million cells in the search for its header, and nearly all are numbers.
        if lettered and not _LETTER.search(name):
            return False
        return column_key(name) in keys or _own_role(name) is not None

    return known


def role_of(name: str, mapped: Roles) -> str | None:
    """The role that a column of this name would have, whatever else the table holds."""
    key = column_key(name)
    for chosen in sorted(mapped, key=lambda role: role in (*OF_REWARD, "cluster")):
        if key in map(column_key, mapped[chosen]):
            return chosen
    ending = next((role for role, keys in ENDINGS.items() if key in keys.split()), None)
    role = _own_role(name) or ending or ("action" if _ACTION_PART.fullmatch(key) else None)
    return None if role in mapped else role


def assign(table: Table, mapped: Roles) -> Roles:
    """Each role's columns. Next states are in the order of the states, which is the file's."""
    roles = {role: [own for name in names for own in _find(table, name)] for role, names in mapped.items()}
    if roles.get("terminal") and roles["terminal"] == roles.get("timeout"):
        roles |= {"done": roles["terminal"], "terminal": [], "timeout": []}
    reward = roles.get("reward", [name for name in table.names if _own_role(name) == "reward"])
    # A cluster's column may also be a part of the trajectory's name, or of the state.
    taken = [
        name
        for role, names in roles.items()
        for name in names
        if role != "cluster" and not (role in OF_REWARD and name in reward)
    ]
    if twice := [name for name in taken if taken.count(name) > 1]:
        raise TorchopeError(f"The column {shown(twice[0])} is mapped twice. Give it one role.")
    free = [name for name in table.names if name not in taken]
    own = {name: _own_role(name) for name in free}
    for role in (*ROLES, "done"):
        roles.setdefault(role, [name for name in free if own[name] == role])
    spoken = _dialect(table, roles, mapped, free)
    roles |= spoken
    if not roles["action"] and "action" not in mapped:
        roles["action"] = [name for name in free if _ACTION_PART.fullmatch(column_key(name))]
    roles |= _endings(table, roles, mapped, free)
    for role in SINGLE + PLURAL:
        _check_count(table, role, roles[role], free)
    if "next_state" not in mapped | spoken:
        roles["next_state"] = _next_states(table, roles, free)
    elif roles["next_state"] and len(roles["next_state"]) != len(roles["state"]):
        raise TorchopeError("Map as many next_state columns as state columns, in the same order.")
    places = {name: place for place, name in enumerate(table.names)}
    order = sorted(range(len(roles["state"])), key=lambda place: places[roles["state"][place]])
    for role in ("state", "next_state"):
        roles[role] = [roles[role][place] for place in order if roles[role]]
    return roles


def listed_order(table: Table, mapped: Roles, roles: Roles) -> tuple[str, ...]:
    """The state columns as the user listed them, if that is not the file's order."""
    listed = [own for name in mapped.get("state", []) for own in _find(table, name)]
    return () if listed == roles["state"] else tuple(listed)


def kinds(table: Table, roles: Roles, categories: Any, measurements: Any) -> dict[str, str]:
    """The columns whose kind the user has chosen, by their own name or by their role's."""
    chosen: dict[str, str] = {}
    state_of = dict(zip(roles["next_state"], roles["state"], strict=False))
    for kind, given in ((CATEGORY, categories), (MEASUREMENT, measurements)):
        allowed = roles["state"] + roles["proxy"] + roles["confounder"] + roles["action"]
        allowed += roles["reward"] if kind == MEASUREMENT else []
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
    return dict.fromkeys(_embedded(table, roles), MEASUREMENT) | chosen


def _embedded(table: Table, roles: Roles) -> Iterator[str]:
    """Whole numbers in an embedding are amounts, as pixels are. But states that recur stay a table."""
    for role in (STATE, PROXY):
        if len(roles[role]) >= LEAST_COLUMNS[role]:
            for names in families((name for name in roles[role] if is_amount(table, name)), role).values():
                if role == PROXY or not _recur(table, names):
                    yield from names


def _recur(table: Table, names: list[str]) -> bool:
    return RECURRING * hash_pandas_object(table.frame[names], index=False).nunique() <= len(table)


def likely(role: str, names: Sequence[str]) -> str | None:
    """A column that was perhaps meant for the role."""
    keys = {column_key(name): name for name in names}
    usual = [key for key in USUAL.get(role, "").split() if key in keys]
    close = [] if role in ON_REQUEST else get_close_matches(role, keys, 1, 0.8)  # height is no weight
    return next((keys[key] for key in usual + close), None)


def _names(given: Any) -> list[str]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return [] if given is None else [trimmed(name) for name in (given if several else [given])]


def _own_role(name: str) -> str | None:
    key = column_key(name)
    if key in ROLES and key not in ("posterior", *ON_REQUEST):
        return key
    return next((role for role in PLURAL if key.startswith(f"{role}_")), None)


def _dialect(table: Table, roles: Roles, mapped: Roles, free: list[str]) -> Roles:
    """Another tool's names, for the roles that are still open."""
    if all(roles[role] for role in REQUIRED):
        return {}
    for dialect in DIALECTS:
        found: Roles = {}
        for role, stem in dialect.items():
            pattern = f"(?:{stem})" + {"state": "(_.+)?", "next_state": "(_.+)?", "action": r"(_\d+)?"}.get(
                role, ""
            )
            found[role] = [name for name in table.names if re.fullmatch(pattern, column_key(name))]
        if not all(found[role] for role in REQUIRED):
            continue
        parts = [
            [re.sub(f"^{dialect[role]}", "", column_key(name)) for name in found[role]]
            for role in ("state", "next_state")
        ]
        following = dict(zip(parts[1], found.pop("next_state"), strict=True))
        after = {name: following.get(part) for name, part in zip(found["state"], parts[0], strict=True)}
        states = roles["state"] or found["state"]
        if len(paired := [name for name in map(after.get, states) if name]) == len(states):
            found["next_state"] = paired
        return {
            role: names
            for role, names in found.items()
            if names and role not in mapped and not roles[role] and set(names) <= set(free)
        }
    return {}


def _endings(table: Table, roles: Roles, mapped: Roles, free: list[str]) -> Roles:
    keys = {column_key(name): name for name in free}
    found: Roles = {}
    for role, usual in ENDINGS.items():
        if roles[role] or ("terminal" if role == "done" else role) in mapped:
            continue
        # Beside a column of endings, `done` can only say where one trajectory gives way to the next.
        if role == "done" and roles["trajectory"] and (roles["terminal"] or "terminal" in found):
            continue
        for name in (keys[key] for key in usual.split() if key in keys):
            if _holds_flags(table, name, role):
                found.setdefault(role, [name])
                break
    return found


def _holds_flags(table: Table, name: str, role: str) -> bool:
    """A column that is only assumed from its name is never a reason to refuse the logs."""
    try:
        if table.column(name).head(10_000).astype(str).nunique() > FLAG_SPELLINGS:
            return False
        flags(table.aside(), name)
    except TorchopeError:
        table.doubt(
            f"{shown(name)} was ignored, since it is not one column of true and false. If it says how "
            "episodes stop, write 1 where it happened and 0 elsewhere. If not, add "
            f"'env.columns.{'timeout' if role == 'timeout' else 'terminal'}=[]'."
        )
        return False
    return True


def _find(table: Table, name: str) -> list[str]:
    """The column of that name, or those that an array of that name was spread over."""
    if name in table.names:
        return [name]
    key = column_key(name.replace("/", "_"))
    for pattern in (re.escape(key), re.escape(key) + r"_\d+"):
        if found := [own for own in table.names if re.fullmatch(pattern, column_key(own.replace("/", "_")))]:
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
    if repeated or (len(names) > 1 and role in SINGLE and role not in COMPOUND):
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
