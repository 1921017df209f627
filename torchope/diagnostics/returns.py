"""The logging policy's estimate, against the returns that were logged.

Along the logged trajectories the Bellman residuals add up to the return less the first value, whatever the
values are. The estimate weighs those same residuals by d ρ. So the two differ by Σ (c − d ρ) δ, where c is
the discount since the start. That has mean 0 if the values are right, or the weights are. Where
some trajectories are lost at a step, the returns are not logged: c is 0 there, and a horizon's sum stops.

A gap is the error of this machinery on the one policy whose answer is known. Another policy's is taken to be
a draw whose variance is the part of the gap's square that luck does not explain.
"""

from dataclasses import dataclass

from torch import Tensor

from torchope.diagnostics.checks import Check
from torchope.features.folds import Clusters
from torchope.inference.sampling import SamplingError, influence_by_cluster

CONFIDENCE = 0.997


@dataclass(frozen=True)
class ReturnGap:
    gap: float
    by_chance: float  # as much as luck explains
    error: float  # the standard deviation that it adds to any estimate

    @classmethod
    def of(cls, clusters: Clusters, gaps: Tensor) -> "ReturnGap":
        """From `DoublyRobust.gaps`."""
        error = SamplingError(influence_by_cluster(clusters, gaps, gaps.new_zeros(len(clusters.of_start))))
        gap, by_chance = abs(float(gaps.mean())), error.reach(CONFIDENCE)[0]
        return cls(gap, by_chance, max(gap**2 - by_chance**2, 0.0) ** 0.5)

    def check(self, standard_error: float) -> Check:
        """For an estimate with this sampling error, beside which a smaller gap does not matter."""
        size, most = self.gap, max(self.by_chance, standard_error)
        advice = (
            f"Evaluated as this policy is, the logging policy is off from its logged returns by {size:.3g}, "
            "so the model of the values has errors of that size. The interval allows for them. Add to the "
            "state what it lacks, or bring more logs."
        )
        return Check("return_gap", "Gap from the logged returns", size, most, size <= most, advice, "misfit")
