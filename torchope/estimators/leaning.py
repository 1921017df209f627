"""Leaning on the model as far as the labels bear it out."""

import math

from torchope.estimators.headline import Headline
from torchope.estimators.intervals import Errors

SURPRISE, CRITICAL = 0.003, 8.8  # a chance, and the square of a normal deviate that has it
FAINT = 3.0  # labels whose standard error is this many times the model's have little to add


def leaning(
    model: Headline, labels: Headline, errors: tuple[Errors, Errors], chance: float
) -> tuple[Headline, float, float, float]:
    """The estimate, the labels' share in it, a shift that its interval must take in, and how fully it does.

    `errors` are the two estimates', and `chance` tests the model's beliefs against the labels. A fault
    that neither test can see is still a fault, so the interval reaches to what the labels alone say.
    """
    own, other = errors
    square = ((labels.value - model.value) / max((other - own).standard_error, 1e-300)) ** 2
    share = max(1 / (1 + math.exp((CRITICAL - min(square, 1e3)) / 2)), SURPRISE / (SURPRISE + chance))
    found = model.towards(labels, share)
    weight = min(1.0, FAINT * own.standard_error / max(other.standard_error, 1e-300)) ** 2
    return found, share, weight * (labels.value - found.value), max(share, weight)
