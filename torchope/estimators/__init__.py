"""From a posterior and a density ratio to a value: the doubly robust estimate, and the paper's weights W."""

from torchope.estimators.balancing.weights import Balance, balance
from torchope.estimators.values.learner import ValueLearner

__all__ = ["Balance", "ValueLearner", "balance"]
