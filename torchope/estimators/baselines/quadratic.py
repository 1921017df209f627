"""The quadratic programme behind IPS and Black-Box: min ‖Mw‖² over w ≥ 0 with cᵀw = 1.

The objective is homogeneous, so the solution is that of min ‖Mw‖² + (cᵀw − 1)² over w ≥ 0, rescaled.
"""

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import aslinearoperator

DENSE_UNKNOWNS = 1_500
MOST_PIVOTS = 25


def least_imbalance(
    direct: sparse.csr_array, left: sparse.csr_array, right: sparse.csr_array, mass: np.ndarray
) -> np.ndarray:
    """The solution for M = direct − left · right, never formed in large problems, and c = `mass`."""
    if len(mass) <= DENSE_UNKNOWNS:
        matrix = direct - left @ right
        weights = _pivot((matrix.T @ matrix).toarray() + np.outer(mass, mass), mass)
    else:
        weights = _descend(direct, left, right, mass)
    return weights / (mass @ weights)


def _pivot(gram: np.ndarray, goal: np.ndarray) -> np.ndarray:
    """Minimise wᵀHw − 2 goalᵀw over w ≥ 0, guessing the support and solving exactly on it."""
    scale = gram.diagonal().clip(min=np.finfo(float).tiny) ** -0.5
    gram, goal = scale[:, None] * gram * scale + 1e-12 * np.eye(len(goal)), scale * goal
    free = np.ones(len(goal), bool)
    for _ in range(MOST_PIVOTS):
        weights = np.zeros_like(goal)
        weights[free] = linalg.cho_solve(linalg.cho_factor(gram[np.ix_(free, free)]), goal[free])
        wrong = np.where(free, weights, gram @ weights - goal) < -1e-13 * np.abs(weights).max()
        if not wrong.any():
            return scale * weights.clip(min=0)
        free ^= wrong
    # Swapping whole blocks can cycle; Lawson and Hanson's method is slower and cannot.
    root = linalg.cholesky(gram)
    return (
        scale * optimize.nnls(root, linalg.solve_triangular(root, goal, trans="T"), maxiter=30 * len(goal))[0]
    )


def _descend(
    direct: sparse.csr_array, left: sparse.csr_array, right: sparse.csr_array, mass: np.ndarray
) -> np.ndarray:
    matrix = aslinearoperator(direct) - aslinearoperator(left) @ aslinearoperator(right)
    scale = (direct.power(2).sum(0) + right.power(2).sum(0)) ** -0.5
    unit = scale * mass / np.linalg.norm(scale * mass)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        residual, excess = matrix @ (scale * point), unit @ point - 1
        return residual @ residual + excess**2, 2 * (scale * (matrix.T @ residual) + excess * unit)

    options = {"maxiter": 2_000, "ftol": 1e-18, "gtol": 1e-12}
    bounds = optimize.Bounds(0, np.inf)
    return (
        scale * optimize.minimize(loss, unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    )
