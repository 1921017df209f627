"""How the rows came to be in the logs: each trajectory's weight, and each action's logged chance."""

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.columns.cells import numbers, parse, require
from torchope.logs.columns.ordering import Order
from torchope.logs.distributions import ROUNDING
from torchope.logs.rows import Rows
from torchope.logs.spelling import shown
from torchope.logs.table import Table

# Propensities may be rounded or estimated, so they must be off by this much, and by this many errors.
SLACK, ERRORS = 0.1, 5


def read_weights(table: Table, name: str, order: Order) -> np.ndarray:
    """In order. It is enough to give one on some row of each trajectory."""
    given = numbers(table, parse(table, name))
    if (given < 0).any():
        raise table.fault(given < 0, name, "A weight counts trajectories, and cannot be negative.")
    given = given[order.index]
    weight = np.fmax.reduceat(given, np.flatnonzero(order.first))[order.trajectory]
    require(table, name, order.unsorted(weight), "its trajectory's weight")
    if (differs := given < weight * (1 - ROUNDING)).any():
        raise table.fault(
            order.unsorted(differs),
            name,
            "Another row of that trajectory has a larger weight. A weight says how many trajectories this "
            "one stands for, and is the same on all its rows. For a body's weight, use env.columns.state.",
        )
    if not weight.any():
        raise TorchopeError(f"Every weight in {shown(name)} is 0. Name another with env.columns.weight.")
    return weight


def read_propensities(table: Table, name: str, densities: bool = False) -> np.ndarray:
    chance = require(table, name, numbers(table, parse(table, name)), "the chance of its action")
    if densities:
        if (chance <= 0).any():
            cure = "For a measured action, give the density at the amount taken, and not its logarithm."
            raise table.fault(chance <= 0, name, cure)
        return chance
    if (impossible := (chance <= 0) | (chance > 1 + ROUNDING)).any():
        cure = "A propensity is the chance of the action that was taken: above 0, and at most 1."
        if chance.min() < 0 and chance.max() <= 0:
            cure += " These look like log-probabilities: give their exponentials."
        elif chance.min() > 0 and chance.max() > 1:
            cure += " If these are percentages or inverse chances, convert them."
        raise table.fault(impossible, name, cure)
    return chance.clip(max=1)


def check_propensities(table: Table, name: str, rows: Rows) -> None:
    """E[1{A = a} / p] is the share of rows where a had any chance, so it is 1 or less for every a."""
    chance, weight, (action, names) = rows.chances(), rows.weight, rows.modelled_actions()
    assert chance is not None
    share = np.full(len(chance), 1 / len(chance)) if weight is None else weight / weight.sum()
    mean = np.bincount(action, share / chance)
    # Under true propensities each term has a variance below 1 / p, which 1{A = a} / p² estimates.
    margin = SLACK + ERRORS * np.sqrt(np.bincount(action, (share / chance) ** 2))
    cure = "Give on each row the chance of that row's own action, and not of one fixed action."
    if (mean - 1 > margin).any():
        worst = int((mean - margin).argmax())
        raise TorchopeError(
            f"{shown(name)} in {table.source} is not the chance of the action taken: {shown(names[worst])} "
            f"was taken {mean[worst]:.3g} times as often as it allows. {cure}"
        )
    if (1 - mean > margin).any():
        worst = int((mean + margin).argmin())
        table.note(
            f"By {shown(name)}, the action {shown(names[worst])} had a chance on only about "
            f"{mean[worst]:.0%} of the rows. If it had one on all, the column is wrong. {cure}"
        )
