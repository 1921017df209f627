"""A few regions of the state, split greedily by one column at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchope.improvement.menu import Menu
from torchope.logs.rows import Rows
from torchope.policies.learned.conditions import Clause, Condition, allowed, amounts, shortest
from torchope.policies.learned.forms import Tree
from torchope.policies.views import holds_text

LEAST_GAIN = 1e-3  # of what a region for each state would gain: a split must earn its line
LEAST_SHARE = 0.01  # of the weight, in a region
ROUNDING = 0.003  # of a split's gain, which a shorter limit may cost

# From regions' weighted sums of scores, [..., A], and their weights, to what each region is worth.
Worth = Callable[[np.ndarray, np.ndarray], np.ndarray]
Region = tuple[Condition, ...]


def explained(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of squares that a region's mean explains."""
    return np.square(sums).sum(-1) / np.maximum(weights, 1e-12)


def best_action(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return sums.max(-1)


@dataclass(frozen=True, eq=False)
class _Split:
    gain: float
    sides: tuple[Condition, Condition]


def regions(
    rows: Rows, states: pd.DataFrame, scores: np.ndarray, weights: np.ndarray, most: int, worth: Worth
) -> list[Region]:
    """At most `most` of them, which together hold every state once."""
    weights = weights / weights.sum()
    weighted = np.column_stack([scores * weights[:, None], weights])

    def total(sums: np.ndarray) -> np.ndarray:
        return worth(sums[..., :-1], sums[..., -1])

    def best_split(region: Region) -> _Split | None:
        inside = Clause(region, ()).holds(states)
        found = _splits(rows, states[inside], weighted[inside], total)
        return max(found, key=lambda split: split.gain, default=None)

    least = LEAST_GAIN * (total(weighted).sum() - total(weighted.sum(0))) + 1e-12 * abs(total(weighted)).sum()
    leaves: list[tuple[Region, _Split | None]] = [((), best_split(()))]
    while len(leaves) < most:
        at = int(np.argmax([split.gain if split else 0.0 for _, split in leaves]))
        region, split = leaves[at]
        if split is None or split.gain <= least:
            break
        leaves[at : at + 1] = [((*region, side), best_split((*region, side))) for side in split.sides]
    return [region for region, _ in leaves]


def fitted_tree(
    rows: Rows,
    menu: Menu,
    states: pd.DataFrame,
    scores: np.ndarray,
    weights: np.ndarray,
    most: int,
    forbidden: tuple[Clause, ...],
) -> Tree:
    """Each leaf takes the action with the highest weighted sum of `scores`, [n, A]."""
    free = allowed(forbidden, states, menu.actions)
    # Where its first choice is forbidden a leaf falls back on another, which is no worse than the worst.
    scores = np.where(free, scores, np.where(free, scores, np.inf).min(1, keepdims=True))
    scores = scores - scores.mean(1, keepdims=True)
    unit = float(np.sqrt(np.average(np.square(scores).sum(1), weights=weights))) or 1.0

    def worth(sums: np.ndarray, mass: np.ndarray) -> np.ndarray:
        # A pocket takes several splits to reach, of which only the last changes an action.
        return best_action(sums, mass) + 0.02 * explained(sums, mass)

    def leaf(region: Region) -> Clause:
        order = np.argsort(-(weights * Clause(region, ()).holds(states)) @ scores, kind="stable")
        return Clause(region, tuple(menu.actions[at] for at in order))

    leaves: list[Clause] = []
    for region in regions(rows, states, scores / unit, weights, most, worth):
        leaves.append(leaf(region))
        while len(leaves) > 1 and _twins(*leaves[-2:]):
            leaves[-2:] = [leaf(leaves[-1].conditions[:-1])]
    rules = tuple(Clause(tightened(leaf.conditions), leaf.actions) for leaf in leaves)
    return Tree(menu.actions, forbidden, rules, menu.doses)


def tightened(region: Region) -> Region:
    """Without the conditions that later ones imply."""

    def implied(earlier: Condition, later: Condition) -> bool:
        return earlier.column == later.column and (later.sign == "=" or earlier.sign == later.sign != "!=")

    return tuple(
        condition
        for at, condition in enumerate(region)
        if not any(implied(condition, one) for one in region[at + 1 :])
    )


def _twins(first: Clause, second: Clause) -> bool:
    return first.conditions[:-1] == second.conditions[:-1] and first.actions[0] == second.actions[0]


def _splits(
    rows: Rows, states: pd.DataFrame, weighted: np.ndarray, total: Callable[[np.ndarray], np.ndarray]
) -> Iterator[_Split]:
    """Each column's best: a limit for numbers, and one category against the rest for text."""
    whole = weighted.sum(0)
    for column in rows.own_columns:
        name, text = column.name, holds_text(column)
        codes, values = pd.factorize(states[name] if text else amounts(states, name), sort=not text)
        if len(values) < 2:
            continue
        sums = np.stack([np.bincount(codes, column) for column in weighted.T], 1)
        sums = sums if text else sums.cumsum(0)[:-1]
        gains = total(sums) + total(whole - sums) - total(whole)
        gains[np.minimum(sums[:, -1], whole[-1] - sums[:, -1]) < LEAST_SHARE] = -np.inf
        at = int(gains.argmax())
        if text:
            sides = Condition(name, "=", values[at]), Condition(name, "!=", values[at])
        else:
            # Of the limits around it that do nearly as well, the shortest reads best.
            worse = np.flatnonzero(np.append(gains < gains[at] - ROUNDING * abs(gains[at]), True))
            low, high = values[worse[worse < at].max(initial=-1) + 1], values[worse[worse > at][0]]
            limit = float(values[at]) if column.categories else shortest(float(low), float(high))
            sides = Condition(name, "<=", limit), Condition(name, ">", limit)
        yield _Split(float(gains[at]), sides)
