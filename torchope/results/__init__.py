"""What an evaluation found, as objects, as `result.json` and as text. Nothing here imports torch."""

from torchope.results.comparison import Comparison, Difference
from torchope.results.result import Caution, Estimate, Result

__all__ = ["Caution", "Comparison", "Difference", "Estimate", "Result"]
