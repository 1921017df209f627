"""The headline estimate of the sum of the first N rewards.

With V_N = 0, each step has its own values and its own d, and every row serves every step:

    E[V_0(S₀)] + Σ_t E[ Σ_u q(u) d_t(S) ( Σ_a π_e Q_t − V_t(S) + π_e / π_b (R + V_t+1(S') − Q_t(S, u, A)) ) ]

Values are found backwards and d forwards. Only about √N steps' values are held at once.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from torchope.estimators.headline import Headline, Tally, capped_ratios, row_weights
from torchope.estimators.objective import Values
from torchope.estimators.values.kernel import KernelValues
from torchope.estimators.values.table import TableValues
from torchope.latent.posterior import expectation
from torchope.ratio.nodes import Nodes
from torchope.ratio.steps import StepRatios

# From a step to π_e there, [m, K or 1, A]. The very same tensor says that nothing has changed.
Schedule = Callable[[int], Tensor]


@dataclass(frozen=True, eq=False)
class Course:
    """The steps of a horizon, taken together."""

    headline: Headline
    ratio: Tensor  # [m · M]: the mean of d_t
    target: Tensor  # π_e, averaged over the steps at which each state is visited
    values: Values  # those of the first step, with the visits of all


def over_horizon(
    nodes: Nodes, outcomes: TableValues | KernelValues, schedule: Schedule, steps: int
) -> Course:
    """d follows the flow of `nodes`, which may be those of another belief than the values'."""
    data, posterior = nodes.data, outcomes.posterior
    tally, flow, weights = Tally(data, posterior), StepRatios(nodes.walk, nodes.features), 0 * data.reward
    mass, ratio, mixed, known = flow.start, 0 * flow.start, weights.new_zeros(()), None
    for step, (target, values, later) in enumerate(forwards(outcomes, schedule, steps)):
        if target is not known:
            known, ratios = target, capped_ratios(data, posterior, target)
            walked = ratios if nodes.posterior is posterior else capped_ratios(data, nodes.posterior, target)
            importance = nodes.importance(walked)
        if step == 0:
            first = values.summary()
        own, mass = flow.step(mass, importance)
        here = own.view(len(data.states), -1)
        tally.add(here, ratios, values, here.new_zeros(2), here.new_tensor([step + 1 < steps, 0]), later)
        ratio, weights = ratio + own, weights + row_weights(data, posterior, ratios, here)
        # A state that the logs never show the target in still needs its probabilities.
        mixed = mixed + (own.view(len(target), -1).mean(1) + 1e-12)[:, None, None] * target
    target, length = mixed / mixed.sum(2, keepdim=True), float(weights.mean())
    if isinstance(outcomes, TableValues):
        visits, guesswork = outcomes.visited(map(schedule, range(steps)), first.relative)
        first = replace(first, visits=visits, guesswork=guesswork)
    importance = expectation(posterior.full, capped_ratios(data, posterior, target))
    ratio, weights = (ratio / length, weights / length) if length > 0 else (ratio + 1, weights)
    found = tally.close(0.0, first.relative, importance, weights, first.guesswork, 1 / max(length, 1))
    return Course(found, ratio, target, first)


def forwards(
    outcomes: TableValues | KernelValues, schedule: Schedule, steps: int
) -> Iterator[tuple[Tensor, Values, Tensor]]:
    """Each step's target and values, and V of the step after at every node."""
    stride = math.isqrt(steps) + 1

    def back(later: Tensor, span: range) -> Iterator[tuple[int, Tensor]]:
        yield span.stop, later
        for step in reversed(span):
            later = outcomes.earlier(later, schedule(step))
            yield step, later

    marks = {
        step: own for step, own in back(outcomes.final, range(steps)) if step % stride == 0 or step == steps
    }
    for begin in range(0, steps, stride):
        span = range(begin, min(begin + stride, steps))
        held = dict(back(marks.pop(span.stop), span))
        for step in span:
            target = schedule(step)
            yield target, *outcomes.at_step(held.pop(step), held[step + 1], target)
