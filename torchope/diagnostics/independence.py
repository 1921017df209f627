"""Tests of conditional independence, from products of residuals (Shah and Peters 2020).

If X ⊥ Y given Z, then E[(X − E[X | Z]) (Y − E[Y | Z])] = 0. An error in either regression counts only to
second order. Z is a row's state, level and action, and the mean is judged by Student's test over clusters.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchope.features.encoding import standardised
from torchope.features.folds import Clusters
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.columns.summaries import state_terms

LEVEL = 0.002  # of all of a test's products together
NEGLIGIBLE = 0.02  # smaller correlations change no estimate
MOVES = 6
LEAST_PAIRS = 30  # of rows, for a test of serial dependence


@dataclass(frozen=True)
class Dependence:
    """The correlation that is largest beside what chance would allow it."""

    correlation: float = 0.0
    threshold: float = NEGLIGIBLE

    @classmethod
    def of(cls, products: Tensor, errors: float, least: float = NEGLIGIBLE) -> "Dependence":
        """From uncorrelated products of standardised residuals. Chance allows some standard `errors`."""
        return cls(float(products.mean()), max(errors * float(products.std()) / len(products) ** 0.5, least))

    @property
    def strength(self) -> float:
        return abs(self.correlation) / self.threshold

    @property
    def found(self) -> bool:
        return self.strength > 1


@dataclass(frozen=True, eq=False)
class Conditioning:
    """Some rows, with what is known of each before its outcomes."""

    data: Transitions
    features: Representation
    mass: Tensor  # [n]: what each row counts for
    cluster: Tensor  # [n], from 0
    belief: Tensor  # [n, K]: q, or a single 1

    @classmethod
    def sampled(
        cls,
        data: Transitions,
        features: Representation,
        clusters: Clusters,
        mass: Tensor,
        belief: Tensor,
        most: int | None = None,
    ) -> tuple["Conditioning", Tensor]:
        """On enough rows for a test, in whole clusters from all over the logs. Also gives those rows."""
        most = most or features.sample_rows
        # The logs' own clusters are few and large, so a part of each is drawn.
        drawn = clusters if data.cluster is None else Clusters.whole(replace(data, cluster=None))
        rows = (drawn.ranks(0) <= most / len(data)).nonzero()[: 2 * most, 0]
        return cls(data, features, mass, clusters.of_row, belief).take(rows), rows

    def take(self, rows: Tensor) -> "Conditioning":
        cluster = self.cluster[rows].unique_consecutive(return_inverse=True)[1]
        return Conditioning(self.data.take(rows), self.features, self.mass[rows], cluster, self.belief[rows])

    def outcomes(self) -> dict[str, Tensor]:
        """The `residuals` of each part of the outcome, which are 0 on rows that do not show it."""
        data = self.data
        after = state_terms(replace(data, state=data.next_state), self.features)[:, :MOVES]
        paid = torch.stack([data.terminal.double(), standardised(data.reward).clamp(-5, 5)], 1)
        endings, rewards = self.residuals(standardised(paid)).split(1, 2)
        found, moved = {"endings": endings, "rewards": rewards}, data.moved
        if data.evidence.midway is not None and data.evidence.cut is not None:
            # Trajectories are lost only where a row stops, so whether it does is tested apart from where to.
            midway = data.evidence.midway[data.row]
            found["lengths"] = self.residuals(
                standardised(midway[:, None].double()), ~data.evidence.cut[data.row]
            )
            moved = moved & ~midway
        return found | {"moves": self.residuals(standardised(after.double()), moved)}

    def residuals(self, values: Tensor, shown: Tensor | None = None) -> Tensor:
        """[K, n, J]: `values` less their prediction at each level, times the root of the belief in it."""
        found = []
        for belief in self.belief.T if shown is None else self.belief.T * shown:
            found.append(belief.sqrt()[:, None] * self.regression(values, belief * self.mass))
        return torch.stack(found)

    def test(self, outcomes: Tensor, terms: Tensor, level: float) -> Dependence:
        """From `residuals` of both. `level` is the chance of a false finding."""
        clusters = int(self.cluster[-1]) + 1
        if clusters < 3 or not outcomes.shape[2] * terms.shape[2]:
            return Dependence()
        mass, found = self.mass / self.mass.sum(), [Dependence()]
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
            size, threshold = torch.stack([sums.sum(0).abs(), critical * error]) / spread.clamp_min(0.3)
            found += map(Dependence, size.tolist(), threshold.clamp_min(self.features.negligible).tolist())
        return max(found, key=lambda dependence: dependence.strength)

    @cached_property
    def regression(self) -> Callable[[Tensor, Tensor], Tensor]:
        """From values and weights to what the state and the action leave of them."""
        return self.features.residuals(self.data, self.cluster)
