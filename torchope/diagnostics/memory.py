"""Whether logged propensities are enough, as they are if what the logger saw is drawn afresh.

Rows weighted by one over the propensity show what each action leads to in each state. Nothing from the step
before may then foretell those outcomes. The logger itself may change as it likes.
"""

from dataclasses import dataclass

import torch

from torchope.diagnostics.independence import LEVEL, Conditioning, Dependence
from torchope.features.encoding import standardised
from torchope.features.folds import Clusters
from torchope.features.representation import Representation, contrasts
from torchope.features.transitions import Transitions
from torchope.latent.columns.summaries import state_terms
from torchope.latent.posterior import Posterior


@dataclass(frozen=True)
class Memory:
    lasting: Dependence  # of the last action, propensity and outcomes
    history: Dependence  # of the last state


def memory(data: Transitions, posterior: Posterior, features: Representation) -> Memory:
    assert posterior.tilt is not None
    given, rows = Conditioning.sampled(
        data, features, Clusters.stretches(data), posterior.mass(data), posterior.full
    )
    later = given.data.follows.nonzero()[:, 0]
    if len(later) < 2:
        return Memory(Dependence(), Dependence())
    outcomes = torch.cat(list(given.outcomes().values()), 2)
    action = contrasts(data.actions).to(outcomes)[given.data.action]
    # How much likelier the action was than is usual in its state tells what the logger saw.
    saw = action * -posterior.tilt[rows, None].log()
    before = torch.cat([action, saw, outcomes[0]], 1), state_terms(given.data, features)
    given = given.take(later)
    residuals = torch.cat(list(given.outcomes().values()), 2)
    # An effect may differ between actions, even in its sign.
    residuals = torch.cat([residuals, residuals * standardised(action[later, :1]).sum(1, keepdim=True)], 2)
    terms = (given.residuals(standardised(part[later - 1].double())) for part in before)
    return Memory(*(given.test(residuals, part, LEVEL) for part in terms))
