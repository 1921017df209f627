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
from torch import Tensor

from torchope.features.grouping import total
from torchope.ratio.chains import Chain, staying
from torchope.ratio.moment import Flow

LEAST_MEAN_RATIO = 0.2  # E[ρ | s] is 1, so far less means that the target's moves went unlogged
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
    raised = np.maximum(raised, outflow / staying(moves, endings > 1e-9 * taken, taken))
    raised = np.where(outflow > 0, raised, np.maximum(rows, 1))
    steps = _rejoin(sparse.diags_array(1 / raised) @ moves, 1 - outflow / raised, outflow)
    start = flow.start(steps.shape[0]).cpu().numpy()
    visits = Chain((1 - RESTART) * steps, np.ones_like(start), start).visits()[:size]
    return torch.as_tensor(visits / raised).to(flow.ratio)


def _rejoin(steps: sparse.csr_array, lost: np.ndarray, outflow: np.ndarray) -> sparse.csr_array:
    """Add a node for each connected part, which gathers its lost flow and spreads it over the part."""
    count, part = connected_components(steps, connection="weak")
    states, shape = np.arange(len(part)), (len(part), count)
    share = outflow / np.bincount(part, outflow).clip(min=np.finfo(float).tiny)[part]
    gather, spread = (sparse.csr_array((values, (states, part)), shape=shape) for values in (lost, share))
    joined = sparse.block_array([[steps, gather], [spread.T, None]], format="csr")
    joined.eliminate_zeros()
    return joined
