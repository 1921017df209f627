"""Whether outcomes depend on the step beyond what the state explains, and up to which step."""

from dataclasses import replace

import torch
from torch import Tensor

from torchope.diagnostics.foretelling import LEVEL, Setting, sampled
from torchope.features.clock import Clock
from torchope.features.encoding import standardised
from torchope.features.kernels import Features
from torchope.features.representation import contrasts
from torchope.features.transitions import Transitions
from torchope.latent.columns.summaries import state_terms
from torchope.latent.posterior import Posterior

SPANS = 16
LENIENT = 0.05  # the level at which later steps are still held to differ, once some are known to


def find_clock(data: Transitions, features: Features, posterior: Posterior | None = None) -> Clock | None:
    """None if the step makes no difference. With a `posterior`, beyond the confounder too."""
    setting, last = _setting(data, features, posterior), data.steps_seen - 1
    if not (signs := _signs(setting, LEVEL)):
        return None
    settled = 1
    while settled < last and _signs(setting.take((setting.data.step >= settled).nonzero()[:, 0]), LENIENT):
        settled *= 2
    # What no test can see may still be fading, so the clock runs for twice as long.
    return Clock(min(2 * settled, last), signs)


def is_course(data: Transitions, clock: Clock) -> bool:
    """Whether all that get so far end on one step, which no confounder would explain."""
    last = (data.step == clock.last) & data.seen
    return "endings" in clock.signs and clock.last == data.steps_seen - 1 and bool(data.terminal[last].all())


def actions_drift(data: Transitions, features: Features) -> bool:
    """Whether the logging policy depends on the step."""
    setting = _setting(data, features, None)
    actions = contrasts(data.actions).to(data.reward)[setting.data.action]
    setting = replace(setting, data=setting.data.without_actions())
    return data.actions > 1 and _depends(setting, setting.surprises(actions), _terms(setting), LEVEL)


def _setting(data: Transitions, features: Features, posterior: Posterior | None) -> Setting:
    mass = data.weight * data.outcome_weight if posterior is None else posterior.mass(data)
    belief = mass.new_ones(1, 1).expand(len(data), 1) if posterior is None else posterior.full
    return Setting(data, features, mass, data.trajectory, belief).take(sampled(data, data.trajectory))


def _signs(setting: Setting, level: float) -> list[str]:
    if not len(setting.data) or setting.data.step.min() == setting.data.step.max():
        return []
    outcomes, terms = setting.outcomes(), _terms(setting)
    return [name for name, part in outcomes.items() if _depends(setting, part, terms, level / len(outcomes))]


def _depends(setting: Setting, surprises: Tensor, terms: Tensor, level: float) -> bool:
    data = setting.data
    # An effect may grow in one state, or for one action, as it fades in another.
    kinds = torch.cat(
        [contrasts(data.actions).to(terms)[data.action], state_terms(data, setting.features)[:, :2]], 1
    )
    crossed = (surprises[..., None] * standardised(kinds)[:, None]).flatten(2)
    return bool(setting.sign(surprises, terms, level / 2) or setting.sign(crossed, terms[..., :1], level / 2))


def _terms(setting: Setting) -> Tensor:
    """A trend, the first and the last step, and spans that hold about as many rows each."""
    step, place, rows = setting.data.step.unique(return_inverse=True, return_counts=True)
    marks = torch.arange(1, SPANS, device=step.device) * len(place) // SPANS
    edges = step[torch.searchsorted(rows.cumsum(0), marks, right=True)].unique()
    spans = torch.nn.functional.one_hot(torch.bucketize(step, edges))
    ends = torch.stack([step, step == step[0], step == step[-1]], 1)
    terms = standardised(torch.cat([ends, spans], 1).double(), rows.double() / len(place))
    return setting.surprises(terms.index_select(0, place))
