"""Whether logged propensities are enough, as they are if what the logger saw is drawn afresh.

Rows weighted by one over the propensity show what each action leads to in each state. Nothing from the step
before may then foretell those outcomes. The logger itself may change as it likes.
"""

from dataclasses import dataclass

import torch

from torchope.diagnostics.foretelling import LEVEL, Setting, Sign, sampled
from torchope.features.encoding import standardised
from torchope.features.kernels import Features
from torchope.features.representation import contrasts
from torchope.features.transitions import Transitions
from torchope.latent.columns.summaries import state_terms
from torchope.latent.posterior import Posterior


@dataclass(frozen=True)
class Memory:
    lasting: Sign  # of the last action, propensity and outcomes
    history: Sign  # of the last state


def memory(data: Transitions, posterior: Posterior, features: Features) -> Memory:
    assert posterior.tilt is not None
    whole = Setting(data, features, posterior.mass(data), data.stretches, posterior.full)
    rows = sampled(data, data.stretches)
    setting = whole.take(rows)
    later = setting.data.follows.nonzero()[:, 0]
    if len(later) < 2:
        return Memory(Sign(), Sign())
    outcomes = torch.cat(list(setting.outcomes().values()), 2)
    action = contrasts(data.actions).to(outcomes)[setting.data.action]
    # How much likelier the action was than is usual in its state tells what the logger saw.
    saw = action * -posterior.tilt[rows, None].log()
    before = torch.cat([action, saw, outcomes[0]], 1), state_terms(setting.data, features)
    setting = setting.take(later)
    surprises = torch.cat(list(setting.outcomes().values()), 2)
    # An effect may differ between actions, even in its sign.
    surprises = torch.cat([surprises, surprises * standardised(action[later, :1]).sum(1, keepdim=True)], 2)
    terms = (setting.surprises(standardised(own[later - 1].double())) for own in before)
    return Memory(*(setting.sign(surprises, own, LEVEL) for own in terms))
