"""The stationary moment under the kernel 1{s = s'}: the paper's closed form.

The critic has one value for each state, then c for E[d(S)] = 1 and c' for E[d(S')] = 1. A row's moment
touches its next state and four directions that all rows share, so Q is a diagonal plus a part of low rank.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr
from torch import Tensor

from torchope.features.grouping import total
from torchope.ratio.kernel.saddle import ROUNDS, Ridges, iterate
from torchope.ratio.moment import Flow

DENSE_STATES = 1_000
PRIOR_VARIANCE = 100.0  # of d about 1; it decides only where the moments are nearly silent


@dataclass(frozen=True, eq=False)
class TableMoments:
    flow: Flow
    share: Tensor  # of the rows, for each entry
    start: Tensor  # [m]: the distribution of S₀
    here: Tensor  # [m]: of S
    there: Tensor  # [m]: of S', which after an ending is a start
    restart: Tensor  # [m]: E[ρ (1 − carry); S = s]

    @staticmethod
    def of(flow: Flow, size: int) -> "TableMoments":
        share = flow.count / flow.count.sum()
        start = flow.start(size)
        there = total(share * flow.alive, flow.next_state, size) + share @ (1 - flow.alive) * start
        restart = total(share * flow.ratio * (1 - flow.carry), flow.state, size)
        return TableMoments(flow, share, start, total(share, flow.state, size), there, restart)

    @property
    def inflow(self) -> Tensor:
        return self.share * self.flow.ratio * self.flow.carry

    def slope(self) -> Tensor:
        """A, [m + 2, m]."""
        balance = torch.outer(self.start, self.restart) - torch.diag(self.there)
        balance.index_put_((self.flow.next_state, self.flow.state), self.inflow, accumulate=True)
        return torch.cat([balance, self.here[None], self.there[None]])

    def spread(self, ratio: Tensor) -> Tensor:
        """Q, [m + 2, m + 2]."""
        diagonal, cross, corner, shared = self._parts(ratio)
        mixed = cross @ shared
        return torch.diag(diagonal) + mixed + mixed.T + shared.T @ corner @ shared

    def variances(self, ratio: Tensor) -> Tensor:
        """The diagonal of Q."""
        diagonal, cross, corner, shared = self._parts(ratio)
        return diagonal + ((2 * cross.T + corner @ shared) * shared).sum(0)

    def _parts(self, ratio: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        flow, size = self.flow, len(ratio) + 2
        here, arrival, zero = (
            ratio[flow.state],
            flow.alive * ratio[flow.next_state],
            torch.zeros_like(self.share),
        )
        there = arrival + (1 - flow.alive) * (self.start @ ratio)
        # A row's moment is ρ · scaled + plain, along: its next state, S₀, d(S₀) S₀, c and c'.
        scaled = torch.stack([here * flow.carry, here * (1 - flow.carry), zero, zero, zero], 1)
        plain = torch.stack([-arrival, zero, flow.alive - 1, here - 1, there - 1], 1)
        mean = self.share.sqrt()[:, None] * (flow.ratio[:, None] * scaled + plain)
        noise = (self.share * (flow.ratio_square - flow.ratio**2).clamp_min(0)).sqrt()[:, None] * scaled
        by_state = total(mean[:, :1] * mean + noise[:, :1] * noise, flow.next_state, size)
        shared = torch.block_diag(torch.stack([self.start, self.start * ratio]), torch.eye(2).to(ratio))
        return by_state[:, 0], by_state[:, 1:], (mean.T @ mean + noise.T @ noise)[1:, 1:], shared


def closed_form(flow: Flow, size: int, ridges: Ridges, normalisations: int) -> Tensor:
    """The raw solution, with c alone (`normalisations` = 1) or with c and c' (2)."""
    moments, kept = TableMoments.of(flow, size), size + normalisations
    flat = flow.ratio.new_ones(size)
    goal = torch.cat([torch.zeros_like(flat), flat.new_ones(normalisations)])
    return iterate(moments.slope()[:kept], goal, lambda d: moments.spread(d)[:kept, :kept], flat, ridges)


def table_ridges(flow: Flow) -> Ridges:
    """One imagined row of unit variance for each moment, so that a state seen once cannot dominate."""
    rows = float(flow.count.sum())
    return Ridges(critic=1 / rows, ratio=1 / (rows * PRIOR_VARIANCE))


def table_ratio(flow: Flow, size: int) -> Tensor:
    if size <= DENSE_STATES:
        return closed_form(flow, size, table_ridges(flow), normalisations=1)
    return sparse_form(flow, size, table_ridges(flow))


def sparse_form(flow: Flow, size: int, ridges: Ridges) -> Tensor:
    """The same rounds with Q cut to its diagonal, by an iterative solver on the logged pairs alone."""
    moments = TableMoments.of(flow, size)
    start, restart, here, there, inflow, state, next_state = (
        part.cpu().numpy()
        for part in (
            *(moments.start, moments.restart, moments.here, moments.there, moments.inflow),
            *(flow.state, flow.next_state),
        )
    )
    local = sparse.csr_array((inflow, (next_state, state)), shape=(size, size)) - sparse.diags_array(there)
    local = sparse.vstack([local, sparse.csr_array(here[None])], format="csr")
    start = np.append(start, 0.0)
    shortfall = np.append(np.zeros(size), 1.0) - local.sum(1) - start * restart.sum()
    change = np.zeros(size)
    for _ in range(ROUNDS):
        variances = moments.variances(torch.as_tensor(1 + change).to(flow.ratio))[:-1]
        weight = (variances + ridges.critic).rsqrt().cpu().numpy()
        whitened = sparse.diags_array(weight) @ local
        change = _ridge_solve(whitened, weight * start, restart, weight * shortfall, ridges.ratio, change)
    return torch.as_tensor(1 + change).to(flow.ratio)


def _ridge_solve(
    local: sparse.csr_array,
    left: np.ndarray,
    right: np.ndarray,
    goal: np.ndarray,
    ridge: float,
    guess: np.ndarray,
) -> np.ndarray:
    """The x that minimises ‖(local + left rightᵀ) x − goal‖² + ridge ‖x‖², with columns scaled alike."""
    rows, size = local.shape
    scale, root = (local.power(2).sum(0) + ridge) ** -0.5, ridge**0.5

    def forward(x: np.ndarray) -> np.ndarray:
        x = scale * x
        return np.concatenate([local @ x + left * (right @ x), root * x])

    def backward(y: np.ndarray) -> np.ndarray:
        return scale * (local.T @ y[:rows] + right * (left @ y[:rows]) + root * y[rows:])

    operator = LinearOperator((rows + size, size), matvec=forward, rmatvec=backward, dtype=float)
    padded = np.concatenate([goal, np.zeros(size)])
    return scale * lsmr(operator, padded, atol=1e-9, btol=1e-9, maxiter=500, x0=guess / scale)[0]
