"""A kernel on the state and the network's last layer, and whether it beats the fixed one."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchope.base.runtime import Runtime, seeded
from torchope.estimators.objective import Objective
from torchope.estimators.values.kernel import KernelValues
from torchope.estimators.values.neural.network import DISCOUNTS, LOGGING, Goals, ValueNetwork
from torchope.estimators.values.neural.unexplained import unexplained
from torchope.features.folds import Clusters, Folds
from torchope.features.grouping import subsample
from torchope.features.kernels import CENTRES, PIECE, REACH, GaussianFeatures, nystrom
from torchope.features.transitions import Transitions
from torchope.latent.posterior import expectation

FOLDS = 10  # of which one is held out
FAINT = 1e-3  # of the last layer's largest variance. Directions with less are not magnified in full
FEW_COLUMNS = 2  # a network sees at least this many columns' worth of those that seem to matter to nothing


@dataclass(frozen=True, eq=False)
class Trial:
    """What came of training the network."""

    features: GaussianFeatures
    # From another network on half of the rows. How far their estimate lies off shows what more would teach.
    second: GaussianFeatures
    called_for: bool  # the fixed features were seen to leave something unexplained
    gain: float  # the share of the fixed features' held-out squared error that these remove

    @property
    def chosen(self) -> bool:
        return self.called_for and self.gain > 0


def trial(fixed: KernelValues, seed: int, runtime: Runtime, forced: bool) -> Trial | None:
    """None if the fixed features leave nothing to learn, unless it is `forced`."""
    data, cluster = fixed.data, Clusters.of(fixed.data).of_row
    left = unexplained(fixed, cluster, seed)
    if not (left.shown or forced):
        return None
    # Lightning takes seconds to load.
    from torchope.estimators.values.neural.module import teach

    fold, goals = Folds.of(data, seed, FOLDS).of_row, Goals.of(data, fixed.posterior)
    scale = left.scale.clamp_min(min(1.0, FEW_COLUMNS / len(left.scale)) ** 0.5)
    rows, held_out = torch.arange(len(data), device=cluster.device), fold == 0
    with seeded(seed):
        network, second = (ValueNetwork(fixed.features.points, scale, goals) for _ in range(2))
    teach(network, goals, rows[~held_out], rows[held_out], seed, runtime, "values")
    teach(second, goals, rows[fold % 2 == 1], rows[held_out], seed, runtime, "values from half")
    features = learned_features(network, data, seed)
    outcome = torch.cat([goals.at(network, part) for part in rows.split(PIECE)]).double()
    outcome = expectation(fixed.posterior.full, outcome[..., LOGGING :: len(DISCOUNTS)].sum(2))
    found = gain(fixed, features, outcome, held_out, seed)
    return Trial(features, learned_features(second, data, seed + 1), left.shown, found)


@torch.no_grad()
def learned_features(network: ValueNetwork, data: Transitions, seed: int) -> GaussianFeatures:
    """Linear in the last layer, with bumps whose distances are half the layer's and half the state's."""
    states = torch.arange(len(network.points), device=data.row.device)
    sample = data.state[subsample(len(data), PIECE, seed, states.device)]
    layer = network.last_layer(sample).double()
    variances, directions = torch.linalg.eigh(layer.T.cov())
    sizes = (variances + FAINT * variances[-1] + 1e-12).sqrt()
    centre, whitening = layer.mean(0).float(), (directions / sizes).float()
    points = torch.cat(
        [
            torch.cat([network.points[part], (network.last_layer(part) - centre) @ whitening], 1)
            for part in states.split(PIECE)
        ]
    )
    halves = (network.reliance() * network.scale).double(), sizes
    spreads = points[sample].double().var(0).split([len(half) for half in halves])
    relevance = torch.cat(
        [
            REACH * half / (2 * spread @ half**2).sqrt().clamp_min(1e-2 * half.max())
            for half, spread in zip(halves, spreads, strict=True)
        ]
    )
    centres = points[sample[scattered(points[sample] * relevance, CENTRES, seed)]]
    return nystrom(points, relevance, centres).tabulated()


def scattered(points: Tensor, count: int, seed: int) -> Tensor:
    """Places of points drawn as k-means++ seeds are. They reach the rare states, where a target may dwell."""
    draws = torch.rand(count, generator=torch.Generator().manual_seed(seed)).to(points)
    chosen, apart = [], torch.full_like(points[:, 0], 1e9)
    for draw in draws:
        sums = apart.cumsum(0)
        chosen.append((sums < draw * sums[-1]).sum())
        apart = apart.minimum((points - points[chosen[-1]]).square().sum(1))
    return torch.stack(chosen)


def gain(
    fixed: KernelValues, features: GaussianFeatures, outcome: Tensor, held_out: Tensor, seed: int
) -> float:
    """The share of the squared error that `features` remove, in foretelling an outcome of held-out rows."""
    data, posterior = fixed.data, fixed.posterior
    rest = replace(data, reward=outcome, weight=data.complete_weight * ~held_out, follow_up=None)

    def squares(tried: GaussianFeatures) -> float:
        values = KernelValues(rest, posterior, tried, seed).solve(
            posterior.behaviour, Objective("discounted", 0)
        )
        missed = expectation(posterior.full, (outcome[:, None] - values.value - values.q_logged).square())
        return float((missed * fixed.mass * data.move_weight)[held_out].sum())

    before, after = squares(fixed.features), squares(features)
    return 1 - after / before if before > 0 else 0.0
