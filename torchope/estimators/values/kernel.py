"""A target's values on states with measurements, by least-squares fitted Q evaluation.

For each action, a ridge regression weighted by q predicts the reward and the next state's features from the
state's features times a basis of U. It knows no target, so many policies share it. With w linear in the same
features, a target's fixed point is then one small solve. Where the confounder lasts, w and the next features
are multiplied by that basis too.
"""

import torch
from torch import Tensor

from torchope.estimators.objective import Objective, Values
from torchope.features.grouping import chunks, subsample
from torchope.features.kernels import PIECE, GaussianFeatures
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

SAMPLE, PROJECTED = 200_000, 60_000
RIDGE = 0.3


class KernelValues:
    def __init__(
        self, data: Transitions, posterior: Posterior, features: GaussianFeatures, seed: int
    ) -> None:
        self.data, self.posterior, self.basis, self.features = data, posterior, posterior.basis, features
        # The functions of U that w reads, [K, C], and the weights with which w is 1 everywhere.
        self.carried = self.basis if posterior.memory > 1 else torch.ones_like(self.basis[:, :1])
        self.one = self.basis.new_zeros(self.carried.shape[1], features.width)
        self.one[: 1 if posterior.graded else None, 0] = 1
        chosen = subsample(len(data), SAMPLE, seed, data.row.device)
        self.centre, self.mass = data.mean(data.reward), posterior.mass(data)
        # [A, B · width, 1 + C · width]: the reward, then the next features, which are 0 after an ending.
        self.model = torch.stack(
            [self._regress(chosen[data.action[chosen] == a]) for a in range(data.actions)]
        )
        levels = posterior.at_starts(data) @ self.carried[: posterior.memory] / len(data.starts)
        pieces = zip(levels.split(PIECE), data.starts.split(PIECE), strict=True)
        self.start = torch.stack([own.T @ features(part) for own, part in pieces]).sum(0).flatten()
        self.final = torch.zeros_like(self.start)  # the coefficients of V after a horizon's last step
        # Constants go free: the levels of a trait lie as far apart as restarts are rare.
        self.ridge = torch.diag(
            1e-2 * RIDGE * (torch.arange(len(self.start)) % features.width > 0) + 1e-14
        ).to(self.start)
        self._latest: tuple[Tensor, tuple[Tensor, Tensor, Tensor]] | None = None

    def solve(self, target: Tensor, objective: Objective) -> Values:
        one, (gram, reward, onward) = self.one.flatten(), self._equations(target)
        system = gram.new_zeros(len(one) + 1, len(one) + 1)
        system[:-1, :-1] = gram - objective.carry(onward) + self.ridge
        system[:-1, -1], system[-1, :-1] = objective.cost(onward @ one, gram @ one), self.start
        solution = torch.linalg.solve(system, torch.cat([reward, reward.new_zeros(1)]))
        weights, value = solution[:-1], float(solution[-1])

        # R + carry · w(S') − τ · cost is linear in the reward and the next features, of which 1 is `alive`.
        ended, going = (objective.cost(gram.new_tensor(alive)) for alive in (0.0, 1.0))
        slope = objective.carry(weights) - value * (going - ended) * one
        return self._values(target, value, weights, slope, self.centre - value * ended)[0]

    def earlier(self, later: Tensor, target: Tensor) -> Tensor:
        """The coefficients of V one step before those of `later`."""
        if self._latest is None or self._latest[0] is not target:
            self._latest = target, self._equations(target)
        gram, reward, onward = self._latest[1]
        return torch.linalg.solve(gram + self.ridge, reward + onward @ later)

    def at_step(self, now: Tensor, later: Tensor, target: Tensor) -> tuple[Values, Tensor]:
        """The values of one step of a horizon, and the next step's V at every node."""
        return self._values(target, 0.0, now, later, self.centre)

    def _equations(self, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With ψ the features of w: Σ ψψᵀ, and Σ ψ times the target's mean reward, and its mean next ψ."""
        gram, cross = self._projection(target)
        # The model predicts departures from the mean reward and from a step that goes nowhere.
        predicted = cross @ self.model.flatten(0, 1)
        return gram, predicted[:, 0] + self.centre * gram @ self.one.flatten(), predicted[:, 1:] + gram

    def _values(
        self, target: Tensor, value: float, weights: Tensor, slope: Tensor, constant: Tensor
    ) -> tuple[Values, Tensor]:
        """Q is the mean of R + slope · ψ', with `constant` for the mean reward. Also gives slope · ψ."""
        basis, carried = self.basis, self.carried[: self.posterior.memory]
        change = (self.model[..., 0] + self.model[..., 1:] @ slope).view(-1, self.features.width)
        parts = [*(carried @ own.view_as(self.one) for own in (weights, slope)), change]
        relative, ahead, q = self.features.apply(torch.cat(parts).T).split([len(own) for own in parts], 1)
        q, still = q.unflatten(1, (self.data.actions, -1)), ahead + constant
        means = [(target[part] * (q[part] @ basis.T).mT).sum(2) for part in chunks(len(target), PIECE)]
        taken = q[self.data.state, self.data.action] @ basis.T + still[self.data.state]
        return Values(
            value, relative.flatten().clone(), torch.cat(means) + still, taken, choices=q
        ), ahead.flatten()

    def _regress(self, rows: Tensor) -> Tensor:
        basis, carried, posterior = self.basis, self.carried, self.posterior
        size = basis.shape[1] * self.features.width
        gram, cross = basis.new_zeros(size, size), basis.new_zeros(size, 1 + self.one.numel())
        for part in rows.split(PIECE):
            data, belief = self.data.take(part), posterior.full[part] * self.mass[part, None]
            here = self.features(data.state)
            there = self.features(data.next_state) * ~data.terminal[:, None]
            weighted = belief[:, None] * basis.T
            square = _products(here, weighted @ basis, here)
            if posterior.succession is None:
                moved = _products(here, weighted @ carried, there - here)
            else:
                moved = _products(here, weighted @ posterior.succession[part] @ carried, there) - square
            paid = (weighted.sum(2).T * (data.reward - self.centre)) @ here
            gram += square
            cross += torch.cat([paid.view(-1, 1), moved], 1)
        gram.diagonal().add_(RIDGE)
        return torch.linalg.solve(gram, cross)

    def _projection(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """With ψ the features of w: Σ ψψᵀ, and Σ ψ (the target's mean of the regression's inputs)ᵀ."""
        posterior, size = self.posterior, self.one.numel()
        gram, cross = self.basis.new_zeros(size, size), self.basis.new_zeros(size, self.model[..., 0].numel())
        for part in subsample(len(self.data), PROJECTED, 0, gram.device).split(PIECE):
            state = self.data.state[part]
            belief = (
                posterior.full[part] if posterior.follows_state else posterior.prior.expand(len(part), -1)
            )
            here, weighted = (
                self.features(state),
                (belief * self.data.weight[part, None])[:, None] * self.carried.T,
            )
            gram += _products(here, weighted @ self.carried, here)
            acting = (target[state][..., None] * self.basis[:, None]).flatten(2)
            cross += _products(here, weighted @ acting, here)
        return gram, cross


def _products(left: Tensor, weights: Tensor, right: Tensor) -> Tensor:
    """The matrix whose block (i, j) is Σ weights[:, i, j] · left rightᵀ."""
    blocks = left.new_zeros(weights.shape[1], left.shape[1], weights.shape[2], right.shape[1])
    for first, second in weights.any(0).nonzero().tolist():
        blocks[first, :, second] = (left * weights[:, first, second, None]).T @ right
    return blocks.flatten(2).flatten(0, 1)
