"""A target's values on states with measurements, by least-squares fitted Q evaluation.

For each action, a ridge regression weighted by q predicts the reward and the next state's features from the
state's features times a basis of U. It knows no target, so many policies share it. With V linear in the same
features, a target's fixed point is then one small solve. Where the confounder lasts, V and the next features
are multiplied by that basis too.

Where some next states are unseen, the same regression on the rows that go on and show one fills them in.

The combinations of an action's parts lean on one regression that they share, and doses have only that one.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchope.estimators.objective import Objective
from torchope.estimators.values.learner import ValueLearner, Values
from torchope.estimators.values.sharing import Products
from torchope.features.folds import Folds
from torchope.features.grouping import chunks, subsample
from torchope.features.kernels import PIECE, GaussianFeatures
from torchope.features.regressions import block_products
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

SAMPLE = 200_000
# The projection only says where V is to fit best, so it needs fewer rows.
PROJECTED, ROWS_A_FEATURE = 60_000, 400
RIDGE = 0.3
KNOWN_TARGETS = 4
AMPLE_ROWS = 60  # for each coefficient, from which no leverage is worth working out
LEANING = 10.0  # the ridge of what a combination of parts adds to the shared regression


@dataclass(frozen=True, eq=False)
class Moments:
    """Σ xxᵀ and Σ xyᵀ of a regression, for the rows of each kind: moved, ended and lost. Or one, for all."""

    gram: Tensor  # [kinds, P, P]
    cross: Tensor  # [kinds, P, J]

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.gram + other.gram, self.cross + other.cross)

    def solved(self, ridge: Tensor, prior: Tensor | None = None) -> Tensor:
        """The step's coefficients, and beside them, if rows were lost, those of a step that goes on."""
        width, cross = self.cross.shape[2], self.cross.sum(0)
        pull = cross.new_zeros(len(cross), 2 * width) if prior is None else ridge @ prior
        if len(self.gram) == 1:
            return torch.linalg.solve(self.gram[0] + ridge, cross + pull[:, :width])
        onward = torch.linalg.solve(self.gram[0] + ridge, self.cross[0] + pull[:, width:])
        cross[:, 1:] += self.gram[2] @ onward[:, 1:] - self.cross[2, :, 1:]
        return torch.cat([torch.linalg.solve(self.gram.sum(0) + ridge, cross + pull[:, :width]), onward], 1)


class KernelValues(ValueLearner):
    def __init__(
        self, data: Transitions, posterior: Posterior, features: GaussianFeatures, seed: int
    ) -> None:
        super().__init__(data, posterior)
        self.basis, self.features = posterior.basis, features
        # The functions of U that V reads, [K, C], and the weights with which V is 1 everywhere.
        self.carried = posterior.carried_basis
        self.one = self.basis.new_zeros(self.carried.shape[1], features.width)
        self.one[: 1 if posterior.graded else None, 0] = 1
        chosen = subsample(len(data), SAMPLE, seed, data.row.device)
        self.centre, self.mass = data.mean(data.reward), posterior.mass(data)
        # [A, B · width, 1 + C · width]: the reward, then the next features, which are 0 after an ending.
        models, self.shortfall = self._fit(chosen)
        self.model, self.onward = models[..., : 1 + self.one.numel()], models[..., 2 + self.one.numel() :]
        # Constants go free: the levels of a trait lie as far apart as restarts are rare.
        self.ridge = torch.diag(
            1e-2 * RIDGE * (torch.arange(len(self.start)) % features.width > 0) + 1e-14
        ).to(self.start)
        # The latest targets' equations, which serve every horizon and group.
        self._known: deque[tuple[Tensor, tuple[Tensor, Tensor, Tensor]]] = deque(maxlen=KNOWN_TARGETS)

    @cached_property
    def start(self) -> Tensor:
        data, posterior = self.data, self.posterior
        levels = posterior.at_starts(data) @ self.carried[: posterior.carried_levels] / len(data.starts)
        pieces = zip(levels.split(PIECE), data.starts.split(PIECE), strict=True)
        return torch.stack([level.T @ self.features(part) for level, part in pieces]).sum(0).flatten()

    def solve(self, target: Tensor, objective: Objective) -> Values:
        one, (gram, reward, onward) = self.one.flatten(), self.equations(target)
        system = gram.new_zeros(len(one) + 1, len(one) + 1)
        system[:-1, :-1] = gram - objective.carry(onward) + self.ridge
        system[:-1, -1], system[-1, :-1] = objective.cost(onward @ one, gram @ one), self.start
        solution = torch.linalg.solve(system, torch.cat([reward, reward.new_zeros(1)]))
        weights, value = solution[:-1], float(solution[-1])

        # R + carry · V(S') − τ · cost is linear in the reward and the next features, of which 1 is `alive`.
        ended, going = (objective.cost(gram.new_tensor(alive)) for alive in (0.0, 1.0))
        slope = objective.carry(weights) - value * (going - ended) * one
        found = self._linear_values(target, value, weights, slope, self.centre - value * ended, weights)[0]
        # The transposed system gives each state's weight in τ.
        visits = torch.linalg.solve(system.T, torch.eye(len(system)).to(system)[-1])[:-1]
        evenness = (one @ gram @ visits).square() / (one @ gram @ one) / (visits @ gram @ visits)
        return replace(found, effective_rows=len(self.data) * float(evenness.nan_to_num(1.0)))

    def earlier(self, later: Tensor, target: Tensor) -> Tensor:
        """The coefficients of V one step before those of `later`."""
        gram, reward, onward = self.equations(target)
        return torch.linalg.solve(gram + self.ridge, reward + onward @ later)

    def at_step(self, now: Tensor, later: Tensor, target: Tensor) -> tuple[Values, Tensor]:
        """The values of one step of a horizon, and the next step's V at every node."""
        return self._linear_values(target, 0.0, now, later, self.centre, later)

    def equations(self, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With ψ the features of V: Σ ψψᵀ, and Σ ψ times the target's mean reward, and its mean next ψ."""
        for known, found in self._known:
            if known is target or known.equal(target):
                return found
        gram, cross = self._projection(target)
        # The model predicts departures from the mean reward and from a step that goes nowhere.
        predicted = cross @ self.model.flatten(0, 1)
        found = gram, predicted[:, 0] + self.centre * gram @ self.one.flatten(), predicted[:, 1:] + gram
        self._known.appendleft((target, found))
        return found

    def _linear_values(
        self, target: Tensor, value: float, weights: Tensor, slope: Tensor, constant: Tensor, later: Tensor
    ) -> tuple[Values, Tensor]:
        """Q is the mean of R + slope · ψ', with `constant` for the mean reward. Also gives slope · ψ.

        `weights` are those of V, and `later` those of V after the step.
        """
        basis, carried = self.basis, self.carried[: self.posterior.carried_levels]
        change = (self.model[..., 0] + self.model[..., 1:] @ slope).view(-1, self.features.width)
        parts = [*(carried @ part.view_as(self.one) for part in (weights, slope)), change]
        relative, ahead, q = self.features.apply(torch.cat(parts).T).split([len(part) for part in parts], 1)
        q, still = q.unflatten(1, (self.data.actions, -1)), ahead + constant
        means = [_mean(target[part], q[part], basis) for part in chunks(len(target), PIECE)]
        taken = self._at_logged(q) @ basis.T + still[self.data.state]
        found = Values(
            value,
            relative.flatten().clone(),
            torch.cat(means) + still,
            taken,
            q_actions=q,
            next_values=self._next_values(later) if self.data.follow_up else None,
            shortfall=self.shortfall and partial(self.shortfall, target),
        )
        return found, ahead.flatten()

    def _next_values(self, later: Tensor) -> Tensor:
        """The mean of later · ψ' after each row, if it goes on, [n, K]."""
        still = self.carried[: self.posterior.carried_levels] @ later.view_as(self.one)
        change = (self.onward @ later).view(-1, self.features.width)
        still, change = self.features.apply(torch.cat([still, change]).T).split([len(still), len(change)], 1)
        return (
            self._at_logged(change.unflatten(1, (self.data.actions, -1))) @ self.basis.T
            + still[self.data.state]
        )

    def _at_logged(self, q: Tensor) -> Tensor:
        """From [m, A, B] to each row's action, or its very dose."""
        data = self.data
        if data.dose is None or data.terms is None:
            return q[data.state, data.action]
        pieces = zip(data.dose.split(PIECE), data.state.split(PIECE), strict=True)
        return torch.cat([(data.terms.weights(dose)[:, None] @ q[state])[:, 0] for dose, state in pieces])

    def _fit(self, rows: Tensor) -> tuple[Tensor, Callable[[Tensor, Tensor, Tensor], Tensor] | None]:
        """The model, and for doses `Products.shortfall`."""
        data, shared = self.data, None
        if data.terms is not None:
            products = Products(data, self.posterior, self.features)
            fold = Folds.of(data, 0, 2).of_row[rows]
            halves = [self._moments(rows[fold == half], products) for half in range(2)]
            moments = halves[0] + halves[1]
            spread = data.reward.std().clamp_min(1e-100)
            scale = torch.cat([spread[None], torch.ones_like(self.one.flatten())])
            ridge = products.ridge([(half.gram.sum(0), half.cross.sum(0)) for half in halves], RIDGE, scale)
            root = torch.linalg.cholesky(moments.gram.sum(0) + ridge)
            shared = products.by_action(moments.solved(ridge))
            if data.dose is not None and not self.posterior.signed.equal(self.posterior.full):
                # The residuals then hold a bias, and each row's leverage would hide a part of that.
                return shared, None
            if data.dose is not None:
                share = len(rows) / len(data)
                return shared, partial(
                    products.shortfall, lambda gap: share * torch.cholesky_solve(gap, root)
                )
        ridge = torch.eye(self.basis.shape[1] * self.features.width).to(self.basis)
        ridge, models = ridge * (RIDGE if shared is None else LEANING), []
        if len(data) < AMPLE_ROWS * len(ridge) * data.actions:
            self.leverage = torch.zeros_like(data.reward)
        for action in range(data.actions):
            taken = rows[data.action[rows] == action]
            moments = self._moments(taken)
            models.append(moments.solved(ridge, None if shared is None else shared[action]))
            if self.leverage is not None:
                self.leverage[taken] = self._leverage(taken, moments.gram.sum(0) + ridge)
        return torch.stack(models), None

    def _leverage(self, rows: Tensor, gram: Tensor) -> Tensor:
        """xᵀ gram⁻¹ x times the row's weight, with x the posterior mean of its inputs."""
        root, found = torch.linalg.cholesky(gram), []
        for part in rows.split(PIECE):
            levels = self.posterior.full[part] @ self.basis
            inputs = (levels[:, :, None] * self.features(self.data.state[part])[:, None]).flatten(1)
            found.append(
                self.mass[part] * torch.linalg.solve_triangular(root, inputs.T, upper=False).square().sum(0)
            )
        return torch.cat(found)

    def _moments(self, rows: Tensor, products: Products | None = None) -> Moments:
        """Of a regression on the state's features, or on their `products` with the action's terms."""
        data, kinds = self.data, [rows]
        if data.follow_up:
            kinds = [rows[kind[rows]] for kind in (data.moved, data.terminal, data.lost)]
        grams, crosses = zip(*(self._sums(kind, products) for kind in kinds), strict=True)
        return Moments(torch.stack(grams), torch.stack(crosses))

    def _sums(self, rows: Tensor, products: Products | None) -> tuple[Tensor, Tensor]:
        basis, carried, posterior = self.basis, self.carried, self.posterior
        size = basis.shape[1] * (self.features.width if products is None else len(products.kept))
        gram, cross = basis.new_zeros(size, size), basis.new_zeros(size, 1 + self.one.numel())
        for part in (rows[piece] for piece in chunks(len(rows), PIECE)):
            data, mass = self.data.take(part), posterior.full[part] * self.mass[part, None]
            here = self.features(data.state)
            there = self.features(data.next_state) * ~data.terminal[:, None]
            weighted = mass[:, None] * basis.T
            inputs = here if products is None else products(data, here)
            square = block_products(inputs, weighted @ basis, inputs)
            if posterior.succession is None:
                moved = block_products(inputs, weighted @ carried, there - here)
            else:
                moved = block_products(inputs, weighted @ posterior.succession[part] @ carried, there)
                moved -= square if products is None else block_products(inputs, weighted @ basis, here)
            paid = (weighted.sum(2).T * (data.reward - self.centre)) @ inputs
            gram += square
            cross += torch.cat([paid.view(-1, 1), moved], 1)
        return gram, cross

    def _projection(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """With ψ the features of V: Σ ψψᵀ, and Σ ψ (the target's mean of the regression's inputs)ᵀ."""
        posterior, size = self.posterior, self.one.numel()
        both = self.basis.new_zeros(size, size + self.model[..., 0].numel())
        for part in subsample(len(self.data), min(PROJECTED, ROWS_A_FEATURE * size), 0, both.device).split(
            PIECE
        ):
            state = self.data.state[part]
            here = self.features(state)
            weighted = (posterior.level_chances(part) * self.data.weight[part, None])[
                :, None
            ] * self.carried.T
            acting = (target[state][..., None] * self.basis[:, None]).flatten(2)
            both += block_products(here, torch.cat([weighted @ self.carried, weighted @ acting], 2), here)
        return both[:, :size], both[:, size:]


def _mean(target: Tensor, q: Tensor, basis: Tensor) -> Tensor:
    """Σ_a π_e Q at each level, [m, K]. A target that ignores U is summed out in the basis."""
    if target.shape[1] == 1:
        return (target.mT * q).sum(1) @ basis.T
    return (target * (q @ basis.T).mT).sum(2)
