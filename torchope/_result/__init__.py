"""What an evaluation found, as objects, as `result.json` and as text. Nothing here imports torch."""

from torchope._result.comparison import Comparison, Difference
from torchope._result.result import Caution, Estimate, Result

__all__ = ["Caution", "Comparison", "Difference", "Estimate", "Result"]
