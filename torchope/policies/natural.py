"""Policies that read the action that the logging policy would have taken: modified treatment policies."""

import inspect
from dataclasses import replace
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.limits import check_cells
from torchope.logs.rows import Rows
from torchope.policies.target import Stepping, Target

NATURAL = "natural"


def reads_natural(function: Any) -> bool:
    """Whether it has such a parameter, after the first and with no default."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):
        return False
    return any(item.name == NATURAL and item.default is item.empty for item in parameters)


def natural_actions(name: str, rows: Rows) -> np.ndarray:
    """Those that it must be asked about, as the logs spell them."""
    if rows.dose is not None:
        raise TorchopeError(
            f"The policy {name} reads `{NATURAL}`, which needs actions that are choices, and these are "
            "amounts. Round them to a few, and name their column in env.categories."
        )
    check_cells(len(rows.states), len(rows.actions), len(rows.actions))
    return np.asarray(rows.actions)


def responding(answers: list[Target], rows: Rows) -> Target:
    """One policy, from what it does after each natural action."""
    first, shares = answers[0], np.bincount(rows.action, minlength=len(answers)) / len(rows.action)
    if any(answer.probabilities.shape[1] > 1 for answer in answers):
        raise TorchopeError(
            f"The policy {first.name} reads `{NATURAL}`, so it cannot read the confounder too."
        )
    unlogged = [
        share * answer.unlogged
        for share, answer in zip(shares, answers, strict=True)
        if answer.unlogged is not None
    ]
    stepping = Stepping(
        lambda steps: any(answer.varies(steps) for answer in answers),
        lambda step, states: responding([answer.at(step, states) for answer in answers], rows),
    )
    return replace(
        first,
        probabilities=np.concatenate([answer.probabilities for answer in answers], 1),
        unlogged=np.sum(unlogged, 0) if unlogged else None,
        cautions=tuple(dict.fromkeys(text for answer in answers for text in answer.cautions)),
        stepping=stepping,
        reads_natural=True,
    )
