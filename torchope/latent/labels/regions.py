"""The regions within which the chance of a label is even: the leaves of a classification tree.

People pick rows by rules, such as a strong dose and a reward under some value. A threshold must be found
to the row, since a labelled row on the wrong side of it takes the weight of one that was seldom picked.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

MOST_REGIONS = 24


@dataclass(frozen=True)
class Split:
    gain: float  # in log likelihood, beyond the cost of naming the split
    column: int
    threshold: float


def regions(columns: Tensor, picked: Tensor, taught: Tensor) -> Tensor:
    """Each row's region, from the rows `taught`. `columns` is [J, n]."""
    region = torch.zeros_like(picked, dtype=torch.long)

    def best(index: int) -> Split:
        rows = taught[region[taught] == index]
        return _best_split(columns[:, rows], picked[rows])

    splits = [best(0)]
    while len(splits) < MOST_REGIONS:
        parted = max(range(len(splits)), key=lambda index: splits[index].gain)
        if splits[parted].gain <= 0:
            break
        above = columns[splits[parted].column] > splits[parted].threshold
        region[(region == parted) & above] = len(splits)
        splits[parted] = best(parted)
        splits.append(best(len(splits)))
    return region


def _best_split(columns: Tensor, picked: Tensor) -> Split:
    values, order = columns.sort(1)
    column, place = (values[:, 1:] > values[:, :-1]).nonzero().T
    if not len(column):
        return Split(0.0, 0, 0.0)
    flags = torch.stack([picked, ~picked]).double()
    whole = flags.sum(1, keepdim=True)
    below = flags[:, order].cumsum(2)[:, column, place]
    gains = _likelihood(below) + _likelihood(whole - below) - _likelihood(whole)
    # Naming a split takes a column, one of its thresholds, and one more chance.
    costs = torch.bincount(column)[column].log() + math.log(len(columns) * len(picked) ** 0.5)
    gain, best = (gains - costs).max(0)
    return Split(float(gain), int(column[best]), float(values[column[best], place[best]]))


def _likelihood(counts: Tensor) -> Tensor:
    """Of rows with and without a label, [2, regions], at their best chance."""
    return torch.xlogy(counts, counts / counts.sum(0)).sum(0)
