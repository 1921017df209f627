"""Sparse Markov chains on a table's states: their values, their visits, and their thin traps.

A chain follows the steps P, and restarts from p₀ with what they lack. One bordered system gives both

    (I − P) V + τ · cost = reward,  p₀ · V = 0,

and, transposed, the slopes of τ in the reward, which are the long-run visits for each unit of cost
(Puterman 1994, chapter 8).
"""

from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, SuperLU, gmres, spilu, splu
from torch import Tensor

TRAP_ROWS = 30  # the fewest rows that can show a set of states to have no way out
DIRECT_STATES = 2_000


class Chain:
    def __init__(self, steps: sparse.sparray, cost: np.ndarray, start: np.ndarray) -> None:
        blocks = [[sparse.eye_array(len(start)) - steps, cost[:, None]], [start[None], None]]
        self.system = sparse.block_array(blocks, format="csc")

    def values(self, reward: np.ndarray) -> np.ndarray:
        """V, and τ last."""
        return self._solve(np.append(reward, 0.0), "N")

    def visits(self) -> np.ndarray:
        return self._solve(np.append(np.zeros(self.system.shape[0] - 1), 1.0), "T")[:-1]

    def _solve(self, goal: np.ndarray, side: str) -> np.ndarray:
        if len(goal) <= DIRECT_STATES:
            return self._factors.solve(goal, side)
        system = self.system.T if side == "T" else self.system.tocsr()
        solution, unfinished = gmres(system, goal, rtol=1e-8, restart=40, maxiter=8)
        if unfinished:
            # A chain that mixes this slowly has narrow cuts, so its factors are sparse.
            factors = spilu(system.tocsc(), drop_tol=1e-10, fill_factor=40)
            preconditioner = LinearOperator(system.shape, matvec=factors.solve, dtype=float)
            solution, _ = gmres(system, goal, x0=solution, M=preconditioner, rtol=1e-8, restart=40, maxiter=8)
        return solution

    @cached_property
    def _factors(self) -> SuperLU:
        return splu(self.system)


def staying(moves: sparse.sparray, ends: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The share of each state's flow that is believed: all, or half in a trap.

    A trap is a set of states that the `moves` never leave and in which nothing `ends`, on the word of only a
    few `rows`. It would hold the chain for ever.
    """
    count, part = connected_components(moves > 0, connection="strong")
    source, destination = (part[index] for index in (moves > 0).nonzero())
    ways_out = np.bincount(source[source != destination], minlength=count) + np.bincount(part, ends)
    thin = np.bincount(part, rows) < min(TRAP_ROWS, rows.sum() / 10)
    return np.where((thin & (ways_out == 0))[part], 0.5, 1.0)


def staying_at(state: Tensor, following: Tensor, ends: Tensor, mass: Tensor, rows: Tensor) -> Tensor:
    """`staying` for each of some moves, with their `mass`. `rows` is at every state."""
    pairs, size = (state.cpu().numpy(), following.cpu().numpy()), len(rows)
    moves = sparse.csr_array((mass.cpu().numpy(), pairs), shape=(size, size))
    ended = np.bincount(pairs[0], ends.cpu().numpy(), size)
    return torch.as_tensor(staying(moves, ended, rows.cpu().numpy())).to(mass)[state]
