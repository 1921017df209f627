"""Tell the forms of a policy apart."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.limits import check_cells
from torchope.logs.rows import Rows
from torchope.logs.spelling import shown
from torchope.policies.arrays import from_array
from torchope.policies.functions import function_rule
from torchope.policies.items import pooled
from torchope.policies.loading import check_file, imported
from torchope.policies.models import adapter, is_code
from torchope.policies.natural import natural_actions, responding
from torchope.policies.recall import recalling, recalls
from torchope.policies.rules import Rule, doses_of, from_rule
from torchope.policies.situated import beyond_the_state, situated
from torchope.policies.target import Target

COLUMNS = "columns:"
_FUNCTION = re.compile(r"(.+\.py|[\w.]+):([\w.]+)", re.IGNORECASE)
_SAVED_MODELS = (".pkl", ".pickle", ".joblib", ".pt", ".pth", ".zip", ".d3")


def resolve(
    policy: Any, rows: Rows, levels: tuple | None, *, once: bool = False, on_logs: bool = False
) -> Target:
    """`levels` names the confounder's levels in the model's order, if they have names.

    With `once`, a policy that samples gives a single draw, which is all that a simulation needs. With
    `on_logs`, the caller can serve a policy that reads more than the state.
    """
    if not isinstance(policy, Target):
        check_cells(len(rows.states), rows.distinct_actions, len(levels) if levels else 1)
        policy = _laid_out(_recognised(policy, rows, levels), rows, levels, once)
    if (policy.reads_natural or policy.recall) and not on_logs:
        raise TorchopeError(
            f"The policy {policy.name} reads more than the state, so it can only be evaluated on logs: it "
            "cannot be simulated, or start a search. For a world's, use torchope simulate and env=logs."
        )
    listed = rows.action_group is not None
    fits = (
        len(policy.recall.now) == len(rows.state)
        if policy.recall
        else len(policy.probabilities) == len(rows.states)
    )
    if (
        not fits
        or policy.probabilities.shape[2] != rows.distinct_actions
        or listed != (policy.items is not None)
    ):
        raise TorchopeError(f"The policy {policy.name} was laid out for other logs. Give the policy itself.")
    return policy


def _laid_out(found: Target | Rule, rows: Rows, levels: tuple | None, once: bool) -> Target:
    if isinstance(found, Target):
        return found if rows.action_group is None or found.items else pooled(found, rows)
    recall = None
    if found.recalling:
        found, rows, recall = found.recalling()
    if found.given_natural:
        told = map(found.given_natural, natural_actions(rows))
        return replace(
            responding([from_rule(rule, rows, levels, once) for rule in told], rows), recall=recall
        )
    return replace(from_rule(found, rows, levels, once), recall=recall)


def dosing(policy: Any, rows: Rows) -> Callable[[np.ndarray], np.ndarray]:
    """For a simulation: from any states to one dose in each. The policy must be code."""
    rule = _recognised(policy, rows, None)
    assert isinstance(rule, Rule)
    return lambda points: doses_of(rule, points, rows)


def _recognised(policy: Any, rows: Rows, levels: tuple | None) -> Target | Rule:
    if isinstance(policy, str | os.PathLike):
        return _from_text(os.path.expanduser(policy), rows, levels)
    if is_code(policy):
        name = getattr(policy, "__name__", type(policy).__name__)
        return _rule(policy, "function" if name == "<lambda>" else name, rows)
    if isinstance(policy, Mapping) and any(np.isscalar(value) for value in policy.values()):
        raise TorchopeError(
            "A policy given as a mapping holds a table's columns, as in "
            "{'state': [0, 1], 'action': ['dose', 'watch']}."
        )
    records = isinstance(policy, list) and policy and isinstance(policy[0], dict)
    fields = isinstance(policy, np.ndarray) and policy.dtype.names
    if records or fields or isinstance(policy, Mapping) or hasattr(type(policy), "columns"):
        return _from_table(policy, "table", rows, levels)
    if not isinstance(policy, Real) and (isinstance(policy, list | tuple) or hasattr(policy, "__array__")):
        return from_array(policy, "array", rows, levels)
    raise TorchopeError(
        f"A policy cannot be a {type(policy).__name__}. Give a table, a function, a model or an array."
    )


def _rule(policy: Any, name: str, rows: Rows) -> Rule:
    if more := beyond_the_state(rows, getattr(policy, "columns_read", ())):
        wide, recall = situated(rows, more)
        return Rule(name, policy, recalling=lambda: (function_rule(policy, name, wide), wide, recall))
    if recalls(policy):
        return Rule(name, policy, recalling=partial(recalling, policy, name, rows))
    return (adapter(policy) or function_rule)(policy, name, rows)


def _from_text(text: str, rows: Rows, levels: tuple | None) -> Target | Rule:
    # Imported here, since these need pandas and a function does not.
    from torchope.logs.formats.sources import opening, read_numpy
    from torchope.policies.columns import from_columns
    from torchope.policies.learned.storage import read_learned

    path = Path(text)
    if text.startswith(COLUMNS):
        return from_columns(text.removeprefix(COLUMNS), rows)
    if (found := _FUNCTION.fullmatch(text)) and not os.path.exists(text):
        return _rule(imported(found[1], found[2]), found[2], rows)
    if path.suffix.lower() == ".py":
        raise TorchopeError(f"Say which function of {text} is the policy, as in {text}:NAME.")
    check_file(text)
    if path.suffix.lower() in _SAVED_MODELS:
        raise TorchopeError(
            f"{shown(path.name)} may be a saved model, and opening one can run code. Load it yourself in a "
            "Python file, and name it as in policy=rules.py:model. Save a table as CSV."
        )
    name = Path(re.sub(r"\.gz$", "", path.name, flags=re.IGNORECASE)).stem
    if path.suffix.lower() == ".json" and (learned := read_learned(path)):
        return _rule(learned, name, rows)
    if path.suffix.lower() == ".npy":
        with opening(path):
            array = read_numpy(path)
        if isinstance(array, np.ndarray) and not array.dtype.names:
            return from_array(array, name, rows, levels)
    return _from_table(path, name, rows, levels)


def _from_table(source: Any, name: str, rows: Rows, levels: tuple | None) -> Target:
    from torchope.policies.tables import from_table

    return from_table(source, name, rows, levels)
