"""From tables, functions and arrays to probabilities over the logged states and actions."""

from torchope.policies.forms import resolve as resolve
from torchope.policies.target import Target

__all__ = ["Target"]
