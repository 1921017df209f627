"""A target's values on states with measurements, by least-squares fitted Q evaluation.

For each action, a ridge regression weighted by q predicts the reward and the next state's features from the
state's features times a basis of U. It knows no target, so many policies share it. With w linear in the same
features, a target's fixed point is then one small solve.
"""

import torch
from torch import Tensor

from torchope.estimators.objective import Objective, Values
from torchope.features.grouping import subsample
from torchope.features.kernels import PIECE, GaussianFeatures
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

SAMPLE, PROJECTED = 200_000, 60_000
RIDGE = 0.3


class KernelValues:
    def __init__(
        self, data: Transitions, posterior: Posterior, features: GaussianFeatures, seed: int
    ) -> None:
        self.data, self.prior, self.basis, self.features = data, posterior.prior, posterior.basis, features
        chosen = subsample(len(data), SAMPLE, seed, data.row.device)
        self.centre = data.reward.mean()
        # [A, B, width, 1 + width]: the reward, then the next features, which are 0 after an ending.
        self.model = torch.stack(
            [self._regress(chosen[data.action[chosen] == a], posterior) for a in range(data.actions)]
        )
        self.start = sum(features(part).sum(0) for part in data.starts.split(PIECE)) / len(data.starts)

    def solve(self, target: Tensor, objective: Objective) -> Values:
        width, basis = self.features.width, self.basis
        gram, cross = self._projection(target)
        # The model predicts departures from the mean reward and from a step that goes nowhere.
        predicted = cross @ self.model.flatten(0, 2)
        reward, onward = predicted[:, 0] + self.centre * gram[0], predicted[:, 1:] + gram
        system = gram.new_zeros(width + 1, width + 1)
        system[:-1, :-1] = gram - objective.carry(onward) + 1e-2 * RIDGE * torch.eye(width).to(gram)
        system[:-1, -1], system[-1, :-1] = objective.cost(onward[:, 0], gram[0]), self.start
        solution = torch.linalg.solve(system, torch.cat([reward, reward.new_zeros(1)]))
        weights, value = solution[:-1], float(solution[-1])

        # R + carry · w(S') − τ · cost is linear in the reward and the next features, the first being `alive`.
        ended, going = (objective.cost(gram.new_tensor(alive)) for alive in (0.0, 1.0))
        slope = objective.carry(weights)
        slope[0] -= value * (going - ended)
        change = (self.model[..., 0] + self.model[..., 1:] @ slope).flatten(0, 1)
        relative, expected = gram.new_empty(len(target)), gram.new_empty(len(target), len(basis))
        q = gram.new_empty(len(target), self.data.actions, basis.shape[1])
        still = torch.empty_like(relative)
        for part in self.features.every_state():
            design = self.features(part)
            relative[part], still[part] = design @ weights, design @ slope + self.centre - value * ended
            q[part] = (design @ change.T).view(len(part), self.data.actions, -1)
            expected[part] = (target[part] * (q[part] @ basis.T).mT).sum(2) + still[part, None]
        taken = q[self.data.state, self.data.action] @ basis.T + still[self.data.state, None]
        return Values(value, relative, expected, taken)

    def _regress(self, rows: Tensor, posterior: Posterior) -> Tensor:
        width, functions = self.features.width, self.basis.shape[1]
        gram = self.basis.new_zeros(functions, width, functions, width)
        cross = self.basis.new_zeros(functions, width, 1 + width)
        for part in rows.split(PIECE):
            data, belief = self.data.take(part), posterior.full[part]
            here = self.features(data.state)
            there = self.features(data.next_state) * ~data.terminal[:, None]
            outcome = torch.cat([(data.reward - self.centre)[:, None], there - here], 1)
            for first in range(functions):
                cross[first] += (here * (belief @ self.basis[:, first, None])).T @ outcome
                for second in range(first, functions):
                    if (product := self.basis[:, first] * self.basis[:, second]).any():
                        gram[first, :, second] += (here * (belief @ product[:, None])).T @ here
                        gram[second, :, first] = gram[first, :, second]
        gram = gram.view(functions * width, -1)
        gram.diagonal().add_(RIDGE)
        return torch.linalg.solve(gram, cross.flatten(0, 1)).view_as(cross)

    def _projection(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """Σ ψψᵀ, and Σ ψ (the target's mean of the regression's inputs)ᵀ, over the sample's states."""
        width, functions = self.features.width, self.data.actions * self.basis.shape[1]
        gram, cross = self.basis.new_zeros(width, width), self.basis.new_zeros(functions, width, width)
        for part in self.data.state[subsample(len(self.data), PROJECTED, 0, gram.device)].split(PIECE):
            here = self.features(part)
            gram += here.T @ here
            acting = ((self.prior[:, None] * target[part]).mT @ self.basis).flatten(1)
            for function in range(functions):
                cross[function] += (here * acting[:, function, None]).T @ here
        return gram, cross.transpose(0, 1).flatten(1)
