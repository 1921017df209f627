"""Policies that read the action that the logging policy would have taken: modified treatment policies."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs import doses
from torchope.logs.limits import check_cells
from torchope.logs.rows import Rows
from torchope.policies.target import Stepping, Target
from torchope.policies.views import holds_text


def natural_actions(rows: Rows) -> list[Any]:
    """Those that it must be asked about, as the logs spell them. A cell of doses has the mean of its own."""
    if rows.action_group is not None:
        raise TorchopeError("A policy cannot read `natural` with env.actions. Leave out one of them.")
    check_cells(len(rows.states), len(rows.actions), len(rows.actions))
    if rows.dose is None:
        return list(np.asarray(rows.actions))
    counts = np.bincount(rows.action, minlength=len(rows.actions))
    parts = []
    for part, logged, points in zip(
        rows.action_parts, rows.dose.T, doses.points(rows.action_grid).T, strict=True
    ):
        means = np.where(counts > 0, np.bincount(rows.action, logged, len(counts)) / counts.clip(1), points)
        parts.append(means if part.categories is None else [part.categories[round(code)] for code in points])
    text = any(map(holds_text, rows.action_parts))
    return list(np.array(parts, dtype=object if text else float).T.squeeze(1 if len(parts) == 1 else ()))


def responding(answers: list[Target], rows: Rows) -> Target:
    """One policy, from what it does after each natural action."""
    first, shares = answers[0], np.bincount(rows.action, minlength=len(answers)) / len(rows.action)
    if any(answer.probabilities.shape[1] > 1 for answer in answers):
        raise TorchopeError(f"The policy {first.name} reads `natural`, so it cannot read the confounder too.")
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
