"""The flow moment under the kernel 1{s = s'}.

With one critic for each state the moments have an exact root, which is then the saddle point of every
round, whatever Q is. Write o(s) for the sum of ρ over the rows at s. The moments say that d · o is
stationary for the chain that leaves s along each of its rows with probability ρ / o(s): one sparse solve.

That root is absurd where the logs run out: a state seen once, looping to itself, would hold the chain for
ever. There o(s) is raised, and the flow that no row accounts for rejoins the logged states.
"""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, gmres, spilu, splu
from torch import Tensor

from torchope.features.grouping import total
from torchope.ratio.moment import Flow

TRAP_ROWS = 30  # the fewest rows that can show a set of states to have no way out
LEAST_MEAN_RATIO = 0.2  # E[ρ | s] is 1, so far less means that the target's moves went unlogged
DIRECT_STATES = 2_000
RESTART = 1e-11  # makes the solve regular, and weighs separate parts of the chain by their starts


def chain_ratio(flow: Flow, size: int) -> Tensor:
    """d, up to its scale."""
    mass = flow.count * flow.ratio
    rows, outflow, taken = (
        total(values, flow.state, size).cpu().numpy()
        for values in (flow.count, mass, flow.count * (mass > 0))
    )
    pairs = flow.state.cpu().numpy(), flow.next_state.cpu().numpy()
    moves = sparse.csr_array(((mass * flow.carry).cpu().numpy(), pairs), shape=(size, size))
    # Signed posteriors can leave a pair with negative flow, which no chain has.
    outflow = outflow - moves.sum(1)
    moves.data = moves.data.clip(min=0)
    moves.eliminate_zeros()
    endings = outflow.clip(min=0)
    outflow = moves.sum(1) + endings

    raised = np.maximum(outflow, LEAST_MEAN_RATIO * rows)
    raised = np.where(_thin_traps(moves, endings, taken), np.maximum(outflow + 1, rows), raised)
    raised = np.where(outflow > 0, raised, np.maximum(rows, 1))
    steps = _rejoin(sparse.diags_array(1 / raised) @ moves, 1 - outflow / raised, outflow)
    start = flow.start(steps.shape[0]).cpu().numpy()
    visits = _visits(steps, start)[:size]
    return torch.as_tensor(visits / raised).to(flow.ratio)


def _thin_traps(moves: sparse.csr_array, endings: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether each state lies in a set that the target never leaves, on the word of only a few rows."""
    count, part = connected_components(moves, connection="strong")
    source, destination = (part[index] for index in moves.nonzero())
    ways_out = np.bincount(source[source != destination], minlength=count)
    closed = (ways_out == 0) & (np.bincount(part, endings) <= 1e-9 * np.bincount(part, rows))
    return (closed & (np.bincount(part, rows) < TRAP_ROWS))[part]


def _rejoin(steps: sparse.csr_array, lost: np.ndarray, outflow: np.ndarray) -> sparse.csr_array:
    """Add a node for each connected part, which gathers its lost flow and spreads it over the part."""
    count, part = connected_components(steps, connection="weak")
    states, shape = np.arange(len(part)), (len(part), count)
    share = outflow / np.bincount(part, outflow).clip(min=np.finfo(float).tiny)[part]
    gather, spread = (sparse.csr_array((values, (states, part)), shape=shape) for values in (lost, share))
    joined = sparse.block_array([[steps, gather], [spread.T, None]], format="csr")
    joined.eliminate_zeros()
    return joined


def _visits(steps: sparse.csr_array, start: np.ndarray) -> np.ndarray:
    """The long-run distribution of a chain that follows `steps`, and goes to `start` with what they lack."""
    size, forward = len(start), steps.T.tocsr()
    system = (sparse.eye_array(size) - (1 - RESTART) * forward).tocsc()
    if size <= DIRECT_STATES:
        visits = splu(system).solve(start)
        return visits / visits.sum()

    def net_outflow(visits: np.ndarray) -> np.ndarray:
        moved = visits - forward @ visits
        return moved - moved.sum() * start

    operator = LinearOperator((size, size), matvec=net_outflow, dtype=float)
    change, unfinished = gmres(operator, -net_outflow(start), rtol=1e-10, atol=1e-14, restart=30, maxiter=8)
    if not unfinished:
        return start + change
    # A chain that mixes this slowly has narrow cuts, so its factors are sparse. Their size is capped anyway.
    factors = spilu(system, drop_tol=1e-12, fill_factor=40)
    guess = factors.solve(start)
    guess /= guess.sum()
    preconditioner = LinearOperator((size, size), matvec=factors.solve, dtype=float)
    change, _ = gmres(operator, -net_outflow(guess), M=preconditioner, atol=1e-12, restart=30, maxiter=8)
    return min(guess + change, guess, key=lambda visits: float(np.abs(net_outflow(visits)).sum()))
