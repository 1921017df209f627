"""The terms of a bridge and of its instruments: products of functions of the state, action and proxies.

With T(s, a, p) for those products, the bridge is linear in T(S, A, W) and the instruments are T(S, A, Z).
"""

from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.features.encoding import coordinates_of
from torchope.features.grouping import chunks, subsample
from torchope.features.kernels import GaussianFeatures, as_gaussian, nystrom
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.logs import doses

SAMPLE = 30_000  # rows, from which the functions and the form are chosen
MOST_LINEAR, MOST_BENDS, ROWS_A_BEND = 128, 64, 20
CONTROLLED = 8  # of the state's and the action's functions, in their products
BEND = 2  # its degree. The constant has 0, and a linear function 1


@dataclass(frozen=True, eq=False)
class Factor:
    """Functions of one variable: the constant, then the linear ones, then the bends."""

    values: Tensor  # [states or rows, functions]
    linear: int
    past: int = 0  # how many of the last linear ones are traces of the past, which join no product

    @property
    def degrees(self) -> Tensor:
        place = torch.arange(self.values.shape[1], device=self.values.device)
        return (place > 0).long() + (place > self.linear)

    @property
    def alone(self) -> Tensor:
        place = torch.arange(self.values.shape[1], device=self.values.device)
        return (place > self.linear - self.past) & (place <= self.linear)


@dataclass(frozen=True, eq=False)
class Design:
    data: Transitions
    sample: Tensor
    state: Factor  # at every state
    action: Factor  # at every row
    choices: Tensor  # [A, functions]: chances of the actions, times these, are the means of `action`

    @classmethod
    def of(cls, data: Transitions, features: Representation, seed: int) -> "Design":
        sample = subsample(len(data), SAMPLE, seed, data.row.device)
        return cls(data, sample, _of_states(data, features, sample), *_of_actions(data))

    def logged(self, terms: Tensor, proxy: Factor, rows: Tensor | slice) -> Tensor:
        """T at the rows. `terms`, [3, p], holds places in the state's, action's and proxy's factors."""
        return self._product(terms, self.data.state[rows], self.action.values[rows], proxy.values[rows])

    def expected(self, terms: Tensor, proxy: Factor, rows: Tensor, state: Tensor, chances: Tensor) -> Tensor:
        """Σ_a chances(a) T(s, a, p), with the rows' proxies."""
        return self._product(terms, state, chances @ self.choices, proxy.values[rows])

    def controls(self, rows: Tensor | slice) -> Tensor:
        """What two proxies share without the confounder: the state, the action and their linear products."""
        state, action = self.state.values[self.data.state[rows]].double(), self.action.values[rows]
        leading, acting = state[:, 1 : 1 + self.state.linear], action[:, 1 : 1 + self.action.linear]
        products = leading[:, :CONTROLLED, None] * acting[:, None, :CONTROLLED]
        return torch.cat([state, action[:, 1:], products.flatten(1)], 1)

    def _product(self, terms: Tensor, state: Tensor, action: Tensor, proxy: Tensor) -> Tensor:
        of_state = self.state.values[:, : int(terms[0].max()) + 1].index_select(0, state).double()
        # Whole lines are far quicker to pick than columns.
        first, *rest = (
            part.T.contiguous().index_select(0, at)
            for part, at in zip((of_state, action, proxy), terms, strict=True)
        )
        return first.mul_(rest[0]).mul_(rest[1]).T


def without_columns(data: Transitions, features: Representation, columns: Collection[int]) -> Representation:
    """Features of the same states, which do not read some of their measurements."""
    if not columns:
        return features
    assert isinstance(features, GaussianFeatures)
    kept = ~coordinates_of(data, columns)
    return nystrom(
        features.points[:, kept], features.relevance[kept], features.centres[:, kept], features.bumps
    )


def _of_states(data: Transitions, features: Representation, sample: Tensor) -> Factor:
    gaussian = as_gaussian(features, data)
    points, bumps = gaussian.points, gaussian(data.state[sample])
    centre = points[data.state[sample]].double().mean(0)
    centred = points[data.state[sample]] - centre
    axes = _principal(centred * ~gaussian.straight, MOST_LINEAR)
    past = _principal(centred * gaussian.straight, MOST_LINEAR)
    axes = torch.cat([axes, past], 1)
    linear = torch.nn.functional.pad(centred @ axes, (1, 0), value=1.0)
    explained = torch.linalg.solve(linear.T @ linear, linear.T @ bumps)
    bends = _principal(bumps - linear @ explained, min(MOST_BENDS, len(sample) // ROWS_A_BEND))
    parts = []
    for states in gaussian.every_state():
        linear = torch.nn.functional.pad((points[states] - centre) @ axes, (1, 0), value=1.0)
        parts.append(torch.cat([linear, (gaussian(states) - linear @ explained) @ bends], 1).float())
    return Factor(torch.cat(parts), axes.shape[1], past.shape[1])


def _of_actions(data: Transitions) -> tuple[Factor, Tensor]:
    if data.terms is None:
        indicators = torch.eye(data.actions).to(data.reward)
        centred = indicators - torch.bincount(data.action, minlength=data.actions) / len(data)
        choices = torch.nn.functional.pad(centred @ _principal(centred, MOST_LINEAR), (1, 0), value=1.0)
    else:
        choices = data.terms.coefficients * data.terms.variances.sqrt()
    if data.terms is None or data.dose is None:
        return Factor(choices[data.action], choices.shape[1] - 1), choices
    lines = (data.dose.new_tensor(doses.points(data.terms.grid)) - data.dose.mean(0)) / data.dose.std(0)
    choices = torch.cat([choices[:, :1], lines.nan_to_num(0.0, 0.0, 0.0), choices[:, 1:]], 1)
    values = torch.cat([data.terms.weights(data.dose[rows]) @ choices for rows in chunks(len(data))])
    return Factor(values, lines.shape[1]), choices


def _principal(centred: Tensor, most: int) -> Tensor:
    """The axes along which the columns vary most, without those along which they do not."""
    variances, axes = torch.linalg.eigh(centred.T @ centred / len(centred))
    return axes[:, variances > 1e-8].flip(1)[:, :most]
