"""From a posterior and a ratio to a value: the paper's weights W by `balance`, and our headline estimate."""

from torchope.estimators.balancing.weights import Balance, balance

__all__ = ["Balance", "balance"]
