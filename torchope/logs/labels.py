"""The value labels of Stata, SAS and SPSS. They name categories, and any other column keeps its codes."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from torchope.logs.spelling import folded, listing, plain, shown, trimmed, value_key
from torchope.logs.table import Table

# With more values than this that have no label, a column is an amount with a few marked points.
UNLABELLED = 20
_NO_ANSWER = re.compile(
    r"\b(missing|unknown|refus(ed|al)|do(n.?t| not) know|no (answer|data|response)|inapplicable|n/a"
    r"|not (known|applicable|available|asked|answered|recorded|reported|stated|measured|done))\b"
)
_CATEGORIES = {"state", "action", "proxy", "confounder"}
_FLAGS = {"terminal", "timeout", "done", "censored"}
_FLAG_WORDS = {"yes", "no", "true", "false"}


def by_role(table: Table, roles: Mapping[str, list[str]], measured: Collection[str]) -> Table:
    """`measured` are the columns that the user made measurements."""
    if not table.labels:
        return table
    following = dict(zip(roles["state"], roles["next_state"], strict=False))
    table = replace(table, frame=table.frame.copy(deep=False))
    for name in dict.fromkeys(name for names in roles.values() for name in names):
        held = {role for role, names in roles.items() if name in names and role != "cluster"}
        # A next state shares its state's codes, and is often left without their labels.
        columns = [name, following[name]] if name in following else [name]
        if name not in table.labels or not held or "next_state" in held or "trajectory" in held:
            continue
        if held <= _FLAGS:
            named = all(
                folded(table.labels[name].get(code)) in _FLAG_WORDS for code in _codes(table, columns)
            )
        else:
            named = held <= _CATEGORIES and name not in measured
        decode(table, columns, named)
    return table


def decode(table: Table, columns: list[str], named: bool) -> None:
    """Rewrite columns that share the first one's labels: as names if `named`, unless they hold amounts."""
    name, labels, codes = columns[0], table.labels[columns[0]], _codes(table, columns)
    if not (used := [code for code in codes if code in labels]):
        return
    bare = [code for code in codes if code not in labels]
    named = named and len(bare) <= UNLABELLED and not any(map(_is_fraction, bare))
    names = _names(codes, labels) if named else labels
    coding = listing([f"{_code(code)} = {names[code]}" for code in used])
    table.note(f"{shown(name)} was read by its {'value labels' if named else 'codes'} ({coding}).")
    absent = [code for code in used if not named and _is_no_answer(code, labels[code])]
    if absent:
        table.note(f"In {shown(name)}, {listing([_code(code) for code in absent])} was taken as missing.")
    for column in columns:
        cells = table.column(column)
        table.frame[column] = cells.map(names).astype(object) if named else cells.mask(cells.isin(absent))


def _codes(table: Table, columns: list[str]) -> list[Any]:
    found = {code for name in columns for code in table.column(name).dropna().unique().tolist()}
    return sorted(found - {""}, key=lambda code: (isinstance(code, str), code))


def _names(codes: list[Any], labels: dict[Any, str]) -> dict[Any, Any]:
    """Codes that would share a name are kept apart by their numbers."""
    names = {code: labels.get(code, _code(code)) for code in codes}
    uses = Counter(map(value_key, names.values()))
    return {
        code: f"{name} ({_code(code)})" if code in labels and uses[value_key(name)] > 1 else name
        for code, name in names.items()
    }


def _code(code: Any) -> Any:
    return trimmed(code) if isinstance(code, str) else plain(code)


def _is_fraction(code: Any) -> bool:
    return not isinstance(code, str) and bool(code % 1)


def _is_no_answer(code: Any, text: str) -> bool:
    """Such codes are negative, or 7, 9, 99 and the like. A small one may be an outcome: "refused"."""
    return not isinstance(code, str) and not 0 <= code < 7 and bool(_NO_ANSWER.search(folded(text)))
