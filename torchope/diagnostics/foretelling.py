"""A test of whether something foretells a row's outcomes beyond its state, level and action.

Both sides are first cleared of what those predict, so an error in either prediction counts only to second
order. Each product then has mean zero, and is judged by Student's test over clusters of rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchope.features.encoding import standardised
from torchope.features.kernels import Features
from torchope.features.transitions import Transitions
from torchope.latent.columns.summaries import state_terms

ROWS, MEASURED_ROWS = 100_000, 30_000
LEVEL = 0.002  # of all of a test's products together
NEGLIGIBLE = 0.02  # smaller correlations change no estimate
MOVES = 6


@dataclass(frozen=True)
class Sign:
    """The correlation that is largest beside what chance would allow it."""

    correlation: float = 0.0
    threshold: float = NEGLIGIBLE

    def __bool__(self) -> bool:
        return self.correlation > self.threshold


@dataclass(frozen=True, eq=False)
class Setting:
    """Some rows, with what is known of each before its outcomes."""

    data: Transitions
    features: Features
    mass: Tensor  # [n]: what each row counts for
    cluster: Tensor  # [n], from 0
    belief: Tensor  # [n, K]: q, or a single 1

    def take(self, rows: Tensor) -> "Setting":
        cluster = self.cluster[rows].unique_consecutive(return_inverse=True)[1]
        return Setting(self.data.take(rows), self.features, self.mass[rows], cluster, self.belief[rows])

    def outcomes(self) -> dict[str, Tensor]:
        """The `surprises` of each part of the outcome, which are 0 on rows that do not show it."""
        data = self.data
        after = state_terms(replace(data, state=data.next_state), self.features)[:, :MOVES]
        paid = torch.stack([data.terminal.double(), standardised(data.reward).clamp(-5, 5)], 1)
        endings, rewards = self.surprises(standardised(paid)).split(1, 2)
        moves = self.surprises(standardised(after.double()), data.moved)
        return {"endings": endings, "rewards": rewards, "moves": moves}

    def surprises(self, values: Tensor, shown: Tensor | None = None) -> Tensor:
        """[K, n, J]: `values` less their prediction at each level, times the root of the belief in it."""
        found = []
        for belief in self.belief.T if shown is None else self.belief.T * shown:
            found.append(belief.sqrt()[:, None] * self._residuals(values, belief * self.mass))
        return torch.stack(found)

    def sign(self, outcomes: Tensor, terms: Tensor, level: float) -> Sign:
        """From `surprises` of both. `level` is the chance of a false sign."""
        clusters = int(self.cluster[-1]) + 1
        if clusters < 3 or not outcomes.shape[2] * terms.shape[2]:
            return Sign()
        mass, found = self.mass / self.mass.sum(), [Sign()]
        critical = -float(stdtrit(clusters - 1, level / (2 * outcomes.shape[2] * terms.shape[2])))
        squares = terms.square().sum(0)
        spread, evenly = (mass @ squares).sqrt(), mass.square() @ squares
        rows = torch.arange(len(mass), device=mass.device)
        firsts = torch.searchsorted(self.cluster, rows[:clusters])

        def summed(values: Tensor, weights: Tensor) -> Tensor:
            """Over each cluster, without holding the products."""
            return embedding_bag(rows, values, firsts, mode="sum", per_sample_weights=weights)

        for outcome in outcomes.unbind(2):
            sums = sum(map(summed, terms, mass * outcome), terms.new_zeros(()))
            # Clusters understate the variance where a rare outcome happens to be missing.
            even = (mass @ outcome.square().sum(0)) * evenly
            error = torch.maximum(clusters * sums.var(0), even).sqrt()
            # A term that the state all but fixes has nothing to add, and leaves only errors of fit.
            size, threshold = (own / spread.clamp_min(0.3) for own in (sums.sum(0).abs(), critical * error))
            found += map(Sign, size.tolist(), threshold.clamp_min(self.features.negligible).tolist())
        return max(found, key=lambda own: own.correlation / own.threshold)

    @cached_property
    def _residuals(self) -> Callable[[Tensor, Tensor], Tensor]:
        return self.features.residuals(self.data, self.cluster)


def sampled(data: Transitions, cluster: Tensor) -> Tensor:
    """Enough rows for a test, in whole clusters from all over the logs."""
    most = ROWS if data.discrete else MEASURED_ROWS
    order = torch.randperm(int(cluster[-1]) + 1, generator=torch.Generator().manual_seed(0)).to(
        cluster.device
    )
    return (order[cluster] <= len(order) * most / len(data)).nonzero()[: 2 * most, 0]
