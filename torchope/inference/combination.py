"""A combination of two estimates: a precise one that rests on a model, and a robust one that checks it.

Hausman's statistic, their squared difference over its variance, gives the odds that the model is wrong. The
robust estimate's share follows those odds. A fault too small for the test to see is still a fault, so the
identified set reaches towards the robust estimate whatever the share.
"""

import math
from dataclasses import dataclass

from torchope.inference.interval import Inference

SURPRISE, CRITICAL = 0.003, 8.8  # a chance, and the square of a normal deviate that has it
FAINT = 3.0  # a robust estimate whose standard error is this many times the model's has little to add


@dataclass(frozen=True)
class Combination:
    share: float  # the robust estimate's, in the answer
    reach: float  # the share of the way from the answer to the robust estimate that the interval must go


def combination(precise: Inference, robust: Inference, chance: float = 1.0) -> Combination:
    """`chance` is the p-value of any further test of the model."""
    difference = robust - precise
    square = (difference.centre / max(difference.error.standard_error, 1e-300)) ** 2
    share = max(1 / (1 + math.exp((CRITICAL - min(square, 1e3)) / 2)), SURPRISE / (SURPRISE + chance))
    precision = precise.error.standard_error / max(robust.error.standard_error, 1e-300)
    return Combination(share, min(1.0, FAINT * precision) ** 2)
