"""Whether outcomes depend on the step beyond what the state explains, and up to which step."""

from dataclasses import replace

import torch
from torch import Tensor

from torchope.diagnostics.independence import LEVEL, Conditioning
from torchope.features.clock import Clock
from torchope.features.encoding import standardised
from torchope.features.folds import Clusters
from torchope.features.representation import Representation, contrasts
from torchope.features.transitions import Transitions
from torchope.latent.columns.summaries import state_terms
from torchope.latent.posterior import Posterior

SPANS = 16
LENIENT = 0.05  # the level at which later steps are still held to differ, once some are known to


def find_clock(
    data: Transitions, features: Representation, posterior: Posterior | None = None
) -> Clock | None:
    """None if the step makes no difference. With a `posterior`, beyond the confounder too."""
    given, last = conditioning(data, features, posterior, Clusters.whole(data))[0], data.steps_seen - 1
    if not (signs := _dependent(given, LEVEL)):
        return None
    settled = 1
    while settled < last and _dependent(given.take((given.data.step >= settled).nonzero()[:, 0]), LENIENT):
        settled *= 2
    # What no test can see may still be fading, so the clock runs for twice as long.
    return Clock(min(2 * settled, last), signs)


def is_course(data: Transitions, clock: Clock) -> bool:
    """Whether all that get so far end on one step, which no confounder would explain."""
    last = (data.step == clock.last) & data.seen
    return "endings" in clock.signs and clock.last == data.steps_seen - 1 and bool(data.terminal[last].all())


def actions_drift(data: Transitions, features: Representation) -> bool:
    """Whether the logging policy depends on the step."""
    given = conditioning(data, features, None, Clusters.whole(data))[0]
    actions = contrasts(data.actions).to(data.reward)[given.data.action]
    given = replace(given, data=given.data.without_actions())
    return data.actions > 1 and _depends(
        given, given.residuals(actions), given.residuals(step_terms(given.data)), LEVEL
    )


def conditioning(
    data: Transitions,
    features: Representation,
    posterior: Posterior | None,
    clusters: Clusters,
    most: int | None = None,
) -> tuple[Conditioning, Tensor]:
    """On enough rows for a test, which it also gives."""
    mass = data.weight * data.outcome_weight if posterior is None else posterior.mass(data)
    belief = mass.new_ones(1, 1).expand(len(data), 1) if posterior is None else posterior.full
    return Conditioning.sampled(data, features, clusters, mass, belief, most)


def _dependent(given: Conditioning, level: float) -> list[str]:
    if not len(given.data) or given.data.step.min() == given.data.step.max():
        return []
    outcomes, terms = given.outcomes(), given.residuals(step_terms(given.data))
    return [name for name, part in outcomes.items() if _depends(given, part, terms, level / len(outcomes))]


def _depends(given: Conditioning, residuals: Tensor, terms: Tensor, level: float) -> bool:
    data = given.data
    # An effect may grow in one state, or for one action, as it fades in another.
    kinds = torch.cat(
        [contrasts(data.actions).to(terms)[data.action], state_terms(data, given.features)[:, :2]], 1
    )
    crossed = (residuals[..., None] * standardised(kinds)[:, None]).flatten(2)
    return (
        given.test(residuals, terms, level / 2).found or given.test(crossed, terms[..., :1], level / 2).found
    )


def step_terms(data: Transitions) -> Tensor:
    """A trend, the first and the last step, and spans that hold about as many rows each."""
    step, place, rows = data.step.unique(return_inverse=True, return_counts=True)
    marks = torch.arange(1, SPANS, device=step.device) * len(place) // SPANS
    edges = step[torch.searchsorted(rows.cumsum(0), marks, right=True)].unique()
    spans = torch.nn.functional.one_hot(torch.bucketize(step, edges))
    ends = torch.stack([step, step == step[0], step == step[-1]], 1)
    terms = standardised(torch.cat([ends, spans], 1).double(), rows.double() / len(place))
    return terms.index_select(0, place)
