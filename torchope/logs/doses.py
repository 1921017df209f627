"""An action with a measurement in it, laid over a grid of cells.

Each cell is one of the logs' `actions`, and has one function of a basis: a quadratic B-spline, or the
indicator of a category or of a bound at which doses pile up. The functions are never negative and sum to 1,
so any dose, or distribution of doses, is a probability for each cell. A model that is linear in the basis
loses nothing by that.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import numpy as np

NEAR = 0.01  # of the range: a dose so near to logged ones is as good as logged
PILE_FACTOR = 4  # a pile at a bound has so many times the rows of a usual value


@dataclass(frozen=True)
class Axis:
    """One column of the action."""

    atoms: tuple[float, ...]  # values with a cell to themselves: piles, or the positions of categories
    knots: tuple[float, ...] = ()  # of the splines, with the ends repeated

    @property
    def flat(self) -> bool:
        """Whether one cell holds all of a measurement's range."""
        return len(self.knots) == 2

    @cached_property
    def _spline_points(self) -> np.ndarray:
        if self.flat:
            return np.array([sum(self.knots) / 2])
        degree = self.knots.count(self.knots[0]) - 1 if self.knots else 0
        windows = [self.knots[at : at + degree] for at in range(1, len(self.knots) - degree)]
        return np.array([sum(own) / degree for own in windows])

    @cached_property
    def points(self) -> np.ndarray:
        """What each cell stands for. The mean of these under a dose's weights is the dose."""
        return np.sort(np.append(self.atoms, self._spline_points))

    @cached_property
    def edges(self) -> np.ndarray:
        points = self.points
        ends = np.array(self.knots) if self.flat else points
        return np.concatenate([ends[:1], (points[1:] + points[:-1]) / 2, ends[-1:]])

    def cells(self, values: np.ndarray, split: int = 1) -> np.ndarray:
        """With each cell cut into `split` even ones."""
        size = len(self.points)
        place = np.interp(values, self.edges, np.arange(size + 1) * split) if size > 1 else 0 * values
        return place.astype(np.int64).clip(max=size * split - 1)

    def weights(self, values: np.ndarray) -> np.ndarray:
        """[n, cells]. A dose beyond the range counts as the nearest within it."""
        from scipy.interpolate import BSpline

        cell, atomic = self.cells(values), np.isin(self.points, self.atoms)
        weights, smooth = np.eye(len(atomic))[cell], ~atomic[cell]
        if smooth.any():
            within = values[smooth].clip(self.knots[0], self.knots[-1])
            splines = BSpline.design_matrix(within, self.knots, self.knots.count(self.knots[0]) - 1)
            weights[np.ix_(smooth, ~atomic)] = splines.toarray()
        return weights

    def logged(self, values: np.ndarray) -> np.ndarray:
        """Whether each is within the range of the logs."""
        near = NEAR * np.ptp(self.edges) if self.knots else 0
        spans = [(atom, atom) for atom in self.atoms] + [self.knots[:1] + self.knots[-1:]] * bool(self.knots)
        return np.any([(low - near <= values) & (values <= high + near) for low, high in spans], 0)

    def volumes(self) -> np.ndarray:
        """What turns a density into each cell's chance. An atom has a chance already."""
        edges = self.edges.clip(self.knots[0], self.knots[-1]) if self.knots else self.edges
        return np.where(np.isin(self.points, self.atoms), 1, np.diff(edges))

    def names(self) -> list[str]:
        edges = self.edges.clip(self.knots[0], self.knots[-1]) if self.knots else self.edges
        digits = next((own for own in range(3, 17) if _distinct(edges, own)), 17)
        return [
            _rounded(point, 17)
            if point in self.atoms
            else f"{_rounded(low, digits)} to {_rounded(high, digits)}"
            for point, low, high in zip(self.points, edges, edges[1:], strict=False)
        ]


Grid = tuple[Axis, ...]


def cells(grid: Grid, doses: np.ndarray) -> np.ndarray:
    own = [axis.cells(values) for axis, values in zip(grid, doses.T, strict=True)]
    return np.ravel_multi_index(own, [len(axis.points) for axis in grid])


def weights(grid: Grid, doses: np.ndarray) -> np.ndarray:
    """The basis at each dose, [n, cells]."""
    own = (axis.weights(values) for axis, values in zip(grid, doses.T, strict=True))
    return reduce(
        lambda left, right: (left[:, :, None] * right[:, None]).reshape(-1, left.shape[1] * right.shape[1]),
        own,
    )


def points(grid: Grid) -> np.ndarray:
    """[cells, parts]"""
    return np.array(list(product(*(axis.points for axis in grid))))


def volumes(grid: Grid) -> np.ndarray:
    return reduce(np.kron, (axis.volumes() for axis in grid))


def _distinct(values: np.ndarray, digits: int) -> bool:
    return len({_rounded(value, digits) for value in values}) == len(set(values))


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):.12g}"
