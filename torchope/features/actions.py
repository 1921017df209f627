"""Functions of an action that has parts, features or a measurement, through which actions share their rows.

They are the eigenfunctions of a kernel on actions: smooth along a dose, and mostly a sum over the parts.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchope.logs import doses
from torchope.logs.rows import Rows

# The variance of two parts' joint effect, beside that of one alone. Combinations of categories have further
# weights for theirs.
DOSES_INTERPLAY, INTERPLAY = 0.2, 0.02
LENGTH = 2.0  # standard deviations of a dose, over which its effect is smooth
PILE = 0.05  # the variance of what a pile does beyond the doses next to it
EVEN = 0.3  # the share of the eigenfunctions' weight that is spread evenly over the actions
MOST_TERMS = 24  # of the functions of a measured action, for each combination of its categories


@dataclass(frozen=True, eq=False)
class ActionTerms:
    """The first is the constant. The others have a mean square of about 1, and fall in their variance."""

    coefficients: Tensor  # [A, r]: chances of the actions, times these, are the terms' means
    variances: Tensor  # [r]: a priori, of each term's effect
    grid: doses.Grid  # empty if every part is a category

    @cached_property
    def likeness(self) -> Tensor:
        """[A, A]: 1 for an action and itself, and about a seventh as much for each part that differs."""
        points = self.coefficients * self.variances.sqrt()
        return torch.cdist(points, points).square().neg().exp()

    def weights(self, dose: Tensor) -> Tensor:
        """The basis at each dose, [n, A]."""
        return torch.as_tensor(doses.weights(self.grid, dose.cpu().numpy())).to(dose)

    def finer(self, dose: Tensor, split: int) -> list[Tensor]:
        """For each measured part, the rows' cells along it when each is cut into `split`."""
        columns = zip(self.grid, dose.T.cpu().numpy(), strict=True)
        return [
            torch.as_tensor(axis.cells(values, split), device=dose.device)
            for axis, values in columns
            if axis.knots
        ]


def action_terms(rows: Rows, device: torch.device | str) -> ActionTerms | None:
    """None for a single column of categories, which have nothing in common."""
    if rows.action_group is not None and rows.distinct_actions > 1:
        return _of_groups(rows, device)
    if not rows.action_parts or len(rows.actions) < 2:
        return None
    grid = rows.action_grid
    points = doses.points(grid) if rows.action_codes is None else rows.action_codes
    share = _shares(rows.action, len(points))
    kernel, most = np.ones((len(points), len(points))), MOST_TERMS
    interplay = DOSES_INTERPLAY if grid else INTERPLAY
    for axis, values in zip(grid or [None] * points.shape[1], points.T, strict=True):
        measured = axis is not None and axis.knots and not axis.flat
        factor = _smooth(values, share, axis.atoms) if axis and measured else values[:, None] == values
        kernel *= 1 + interplay * _centred(factor, share)
        most *= 1 if measured else len(set(values))
    return _eigenfunctions(kernel / interplay, share, most, grid, device)


def group_centres(rows: Rows) -> np.ndarray:
    """The mean features of each group's logged actions, [groups, f]."""
    assert rows.action_features is not None and rows.action_group is not None
    counts = np.bincount(rows.action, minlength=len(rows.actions))
    members = (rows.action_group == np.arange(rows.distinct_actions)[:, None]) * counts
    return members @ rows.action_features / members.sum(1, keepdims=True).clip(1)


def _of_groups(rows: Rows, device: torch.device | str) -> ActionTerms:
    """A plane over their mean features, and a Gaussian kernel."""
    points, share = group_centres(rows), _shares(rows.modelled_actions()[0], rows.distinct_actions)
    points -= share @ points
    points /= (share @ np.square(points).sum(1)) ** 0.5
    kernel = points @ points.T + np.exp(-np.square(points[:, None] - points).sum(2) / LENGTH**2)
    return _eigenfunctions(kernel, share, len(points), (), device)


def _shares(action: np.ndarray, actions: int) -> np.ndarray:
    even = 1 + _uneven(actions) / 20
    return (1 - EVEN) * np.bincount(action, minlength=actions) / len(action) + EVEN * even / even.sum()


def _eigenfunctions(
    kernel: np.ndarray, share: np.ndarray, most: int, grid: doses.Grid, device: torch.device | str
) -> ActionTerms:
    root = share**0.5
    variances, vectors = np.linalg.eigh(root[:, None] * _centred(kernel, share) * root)
    kept = np.arange(len(share) - 1, 0, -1)[: most - 1]
    # A checkpoint's weights need the same signs on every machine, and `even` has broken any ties.
    signs = np.sign(_uneven(len(share)) @ vectors[:, kept])
    functions = np.column_stack([np.ones(len(share)), signs * vectors[:, kept] / root[:, None]])
    coefficients = np.linalg.solve(doses.weights(grid, doses.points(grid)), functions) if grid else functions
    tensors = (torch.as_tensor(part, device=device) for part in (coefficients, np.append(1, variances[kept])))
    return ActionTerms(next(tensors), next(tensors).clamp_min(1e-12), grid)


def _smooth(values: np.ndarray, share: np.ndarray, piles: tuple[float, ...]) -> np.ndarray:
    """A line, a Matérn kernel of order 5/2, and a step at each pile."""
    centred = values - share @ values
    points = centred / (share @ centred**2) ** 0.5
    apart = 5**0.5 * np.abs(points[:, None] - points) / LENGTH
    piled = np.isin(values, piles) & (apart == 0)
    return np.outer(points, points) / 2 + 2 * (1 + apart + apart**2 / 3) * np.exp(-apart) + PILE * piled


def _centred(kernel: np.ndarray, share: np.ndarray) -> np.ndarray:
    means = kernel @ share
    return kernel - means[:, None] - means + share @ means


def _uneven(size: int) -> np.ndarray:
    return np.sin(np.arange(1, size + 1) ** 2)
