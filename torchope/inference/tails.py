"""Rewards that are rare, or have a heavy tail: what the logs may lack by chance.

Logs that happen to lack a few extreme rewards give too low an estimate and too low a variance together. If
each would move the estimate by J, a truth that is x higher has a variance that is x · J higher. Solving for x
gives Wilson's interval for a rate, and serves for any skewed reward.
"""

import math

import torch
from torch import Tensor

from torchope.features.grouping import CHUNK, effective_rows
from torchope.features.transitions import Transitions

TAIL_ROWS = 50
HEAVIEST = 0.5  # the most that a tail's index adds; beyond it the largest rows are allowance enough


def jumps(data: Transitions, weights: Tensor, cost: float, sample: Tensor) -> Tensor:
    """How far an extreme reward would move the estimate, at each row of `sample`. `weights` have mean 1."""
    size = 0.0 if counts_steps(data, cost) else extreme_reward(data.reward, weights)
    return weights[sample] * (size / cost / len(data))


def counts_steps(data: Transitions, cost: float) -> bool:
    """Whether every step pays the same by design, so that the value measures how long episodes last."""
    first = data.reward[0]
    return bool(first != 0 and cost < 0.999 and data.terminal.any() and (data.reward == first).all())


def extreme_reward(reward: Tensor, weights: Tensor) -> float:
    """How far from the target's mean reward the extreme ones lie, with their sign: 0 if on both sides."""
    low, high = (float(end) for end in reward.aminmax())
    if low == high:
        # The unseen reward is taken to be a yes among noes, or a no among yeses. Others give no scale.
        return 1 - 2 * low if low in (0, 1) else 0.0
    mass = float(weights.sum())
    centre = min(max(float(weights @ reward) / mass, low), high) if mass > 0 else float(reward.mean())
    scaled, count = (reward - centre).div_(high - low), min(TAIL_ROWS, len(reward) // 10 + 2)
    size = float(scaled.square() @ scaled / (scaled @ scaled))
    # In pieces, as `topk` copies all that it is given.
    pieces = scaled.mul_(math.copysign(1, size)).split(CHUNK)
    largest = torch.cat([piece.topk(min(count, len(piece))).values for piece in pieces]).topk(count).values
    largest = largest[largest > 0]
    if len(largest) > 1:
        # One freak row has widened the interval already, so it counts as no more than its tail would suggest.
        index = min(tail_index(largest), 1.0)
        usual = max(float(largest[-1]) * len(largest) ** index, float(largest[1]))
        # What lies beyond a point of a power law is larger again, by its index to first order.
        size = math.copysign(min(abs(size), usual) * (1 + min(index, HEAVIEST)), size)
    return (high - low) * size


def tail_index(largest: Tensor) -> float:
    """Hill's estimate, from falling values: 0 for a bounded tail, and from ½ the variance is infinite."""
    return float((largest[:-1] / largest[-1]).log().mean())


def telling_rewards(reward: Tensor, weights: Tensor) -> float:
    """How many rows the rewards' variance rests on: the events, if they are rare."""
    taken = reward[weights > 0]
    if not len(taken) or not (span := taken.max() - taken.min()):
        return 0.0
    del taken
    squares = (reward - weights @ reward / weights.sum()).div_(span).square_().mul_(weights)
    return effective_rows(squares)
