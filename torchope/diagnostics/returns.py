"""The logging policy's estimate, against the returns that were logged.

Along the logged trajectories the Bellman residuals add up to the return less the first value, whatever the
values are. The estimate weighs those same residuals by d ρ. So the two differ by Σ (c − d ρ) δ, where c is
the discount since the start. That has mean 0 if the values are right, or the weights are.

A gap is the error of this machinery on the one policy whose answer is known. Another policy's is taken to be
a draw of that size, with the chance of `combination` that the gap is more than luck.
"""

from dataclasses import dataclass

from torch import Tensor

from torchope.diagnostics.checks import Check
from torchope.features.folds import Clusters
from torchope.inference.combination import CRITICAL, combination
from torchope.inference.interval import Inference
from torchope.inference.sampling import SamplingError, influence_by_cluster


@dataclass(frozen=True)
class ReturnGap:
    gap: float
    standard_error: float
    error: float  # the standard deviation that it adds to any estimate

    @classmethod
    def of(cls, clusters: Clusters, gaps: Tensor) -> "ReturnGap":
        """From `DoublyRobust.gaps`."""
        error = SamplingError(influence_by_cluster(clusters, gaps, gaps.new_zeros(len(clusters.of_start))))
        # Student's reach stands for two standard errors, so that few clusters raise no false alarm.
        found = Inference(
            float(gaps.mean()), error.times(error.reach()[0] / (1.96 * error.standard_error or 1))
        )
        share = combination(found.times(0), found).share
        return cls(found.centre, found.error.standard_error, share * abs(found.centre))

    def check(self, standard_error: float) -> Check:
        """For an estimate with this standard error, beside which a smaller gap does not matter."""
        size, most = abs(self.gap), max(CRITICAL**0.5 * self.standard_error, standard_error)
        advice = (
            f"Evaluated as this policy is, the logging policy is off from its logged returns by {size:.3g}, "
            "so the model of the values has errors of that size. The interval allows for them. Add to the "
            "state what it lacks, or bring more logs."
        )
        return Check("return_gap", "Gap from the logged returns", size, most, size <= most, advice, "misfit")
