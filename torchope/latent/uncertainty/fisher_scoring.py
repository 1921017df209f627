"""The last of a training: steps of Fisher scoring over all the rows, to the mode of the heads' weights.

Each step is I⁻¹ times the gradient of the log posterior. Minibatches leave the weights furthest from the mode
where the logs say least, which is where an estimate is most sensitive. Damped BFGS corrects I as it goes, for
a chain's dependence and the distance gone (Nocedal and Wright, 2006, sections 7.2 and 18.3).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchope.latent.columns.observed import Observed
from torchope.latent.likelihood import log_emissions, log_joint, negative_log_likelihood
from torchope.latent.network import LatentNetwork
from torchope.latent.terms import flat
from torchope.latent.uncertainty.delta_method import delta_method
from torchope.latent.uncertainty.information import DENSE_WEIGHTS

MOST_ROWS = 1_000_000
DAMPING = 10.0  # rows' worth of information, as that of a rare outcome grows fast along a step
FLATTEST = 0.3
ROWS_A_WEIGHT = 100  # for the information, which only steers


def can_score(network: LatentNetwork, rows: int) -> bool:
    return network.trunk is None and len(network.precision) <= DENSE_WEIGHTS and rows <= MOST_ROWS


@torch.no_grad()
def fisher_scoring(
    network: LatentNetwork,
    rows: Observed,
    passes: int,
    enough: float,
    passed: Callable[[], None] = lambda: None,
) -> None:
    """Stops after `passes` over the rows, or with a step that promises less log posterior than `enough`."""
    weights, (loss, gradient) = network.weights(), _descent(network, rows)
    inverse, length = None, 1.0
    for _ in range(passes):
        inverse = inverse or _Inverse(network, rows)
        step = -length * inverse(gradient)
        if -float(step @ gradient) / (2 * length) < enough:
            weights = weights + step
            break
        network.assign(weights + step)
        new_loss, new_gradient = _descent(network, rows)
        passed()
        if not new_loss < loss:
            length /= 3
            continue
        inverse.learn(step, new_gradient - gradient, -length * gradient)
        # A gain far beyond what chance gives has left the place where the information was found.
        inverse = inverse if loss - new_loss < len(weights) else None
        weights, loss, gradient, length = weights + step, new_loss, new_gradient, 1.0
    network.assign(weights)


class _Inverse:
    """Of the loss's curvature: the information at the present weights, corrected by BFGS."""

    def __init__(self, network: LatentNetwork, rows: Observed) -> None:
        every = torch.arange(len(rows), device=rows["state"].device)
        local = delta_method(network, rows, every, 0, ROWS_A_WEIGHT * len(network.precision))
        self.rows = float(rows["count"].sum())
        self.solve = local.damped(DAMPING * local.size / self.rows).solve
        self.taken: list[tuple[Tensor, Tensor]] = []

    def __call__(self, gradient: Tensor) -> Tensor:
        shares = []
        for step, change in reversed(self.taken):
            shares.append(step @ gradient / (step @ change))
            gradient = gradient - shares[-1] * change
        direction = self.solve(gradient / self.rows, 0.0)
        for (step, change), share in zip(self.taken, reversed(shares), strict=True):
            direction = direction + step * (share - change @ direction / (step @ change))
        return direction

    def learn(self, step: Tensor, change: Tensor, expected: Tensor) -> None:
        """From a gradient's `change`. By Powell's rule, one far below `expected` is only partly believed."""
        ratio = float(step @ change / (step @ expected))
        self.taken.append((step, expected.lerp(change, (1 - FLATTEST) / (1 - min(ratio, FLATTEST)))))


def _descent(network: LatentNetwork, rows: Observed) -> tuple[float, Tensor]:
    """The negative log posterior, and its gradient."""
    loss, gradient = float(network.penalty()), network.weights() * network.precision
    weights = [term.weight for _, term in network.every_term]
    for part in map(rows.take, rows.pieces()):
        with torch.enable_grad():
            natural = network(part)
            joint, count = log_joint(log_emissions(natural, part)).double(), part["count"].double()
            misfit = negative_log_likelihood(joint, count, steps=natural.get("steps"))
            gradient += flat(list(torch.autograd.grad(misfit, weights)))
        loss += float(misfit)
    return loss, gradient
