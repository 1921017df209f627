"""From tables, functions and arrays to probabilities over the logged states and actions."""

from torchope._policies.forms import resolve
from torchope._policies.target import Target

__all__ = ["Target", "resolve"]
