"""What is estimated: a policy, the logged starts, and what each step carries on and costs.

Every estimand is a sum over stages. A long-run objective has one, which stands for all its steps. A horizon
of N steps has N, with V_N = 0, and every row serves every one of them. Values are found backwards and the
density ratio d forwards, and only about √N stages' values are held at once.

The policy is asked row by row. The values and the weights need only its mean given the state and U, and the
score takes each row's answer, which counts the error of that mean (Díaz, Williams, Hoffman and Schenck 2023).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import torch
from torch import Tensor

from torchope.estimators.objective import Objective
from torchope.estimators.values.bellman import Stage
from torchope.estimators.values.learner import ValueLearner, Values
from torchope.estimators.weights import capped_ratios, row_weights
from torchope.features.grouping import total
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior
from torchope.ratio.nodes import Nodes
from torchope.ratio.steps import StepRatios

# From a step to π_e there, [m, K or 1, A]. The very same tensor says that nothing has changed.
Schedule = Callable[[int], Tensor]
# From π_e, its `capped_ratios` and the objective to the stationary d at every node.
RatioSource = Callable[[Tensor, Tensor, Objective], Tensor]


@dataclass(frozen=True, eq=False)
class Estimand(ABC):
    policy: Schedule
    # For a policy that reads the row's natural action: at each step, its answer to each, [m, A, A].
    responses: Schedule | None = field(default=None, kw_only=True)
    # For a policy of doses that does not change with the step: those that it names, [m, draws, parts].
    amounts: Tensor | None = field(default=None, kw_only=True)
    natural: bool = field(default=False, kw_only=True)  # it takes the very action that was logged
    logging: bool = field(default=False, kw_only=True)  # it is to be set against the logged returns

    def under(self, posterior: Posterior) -> "Estimand":
        """With `policy` as the mean of the responses over this posterior's π_b."""
        if (responses := self.responses) is None:
            return self
        averaged = lru_cache(maxsize=1)(posterior.behaviour.matmul)
        return replace(self, policy=lambda step: averaged(responses(step)))

    @property
    def reads_action(self) -> bool:
        """Whether π_e rests on the fitted π_b, whose error the logged actions then show."""
        return self.responses is not None or self.natural

    def at_rows(self, step: int, data: Transitions, rows: slice) -> Tensor:
        """π_e given the logged action too, [rows, A]."""
        if self.responses is None:
            return torch.nn.functional.one_hot(data.action[rows], data.actions)
        return self.responses(step)[data.state[rows], data.action[rows]]

    @property
    @abstractmethod
    def stage_count(self) -> int: ...

    @property
    @abstractmethod
    def most_rewards(self) -> float:
        """How many rewards the value sums, unless an ending comes first."""

    @abstractmethod
    def plug_in(self, learner: ValueLearner) -> float:
        """The value by the learner alone: the direct method."""

    @abstractmethod
    def stages(self, learner: ValueLearner) -> Iterable[Stage]: ...

    @abstractmethod
    def ratios(self, nodes: Nodes, learn: RatioSource, flow_of: Nodes) -> Iterable[Tensor]:
        """Each stage's d at every node, scaled so that E[d ρ] is the steps that it counts for.

        A stationary d comes from `learn`. One that follows from the step before takes the flow of `flow_of`.
        """

    @abstractmethod
    def opening(self, data: Transitions, weights: Tensor) -> float:
        """The weight of the first stage's V at the starts, given each row's d ρ."""

    @abstractmethod
    def logged_weights(self, stage: int, data: Transitions) -> Tensor | None:
        """What each row counts for in the logged returns, on the scale of `ratios`, if any are whole."""

    def summary(self, learner: ValueLearner, first: Values) -> Values:
        return first

    def window(self, data: Transitions) -> "Estimand | None":
        """If it runs on without end: the mean reward over about as many steps as a logged trajectory has."""
        return None


@dataclass(frozen=True, eq=False)
class LongRun(Estimand):
    objective: Objective

    @property
    def stage_count(self) -> int:
        return 1

    @property
    def most_rewards(self) -> float:
        return self.objective.steps

    def plug_in(self, learner: ValueLearner) -> float:
        return learner.solve(self.policy(0), self.objective).value

    def stages(self, learner: ValueLearner) -> list[Stage]:
        return [Stage.stationary(learner, self.policy(0), self.objective)]

    def ratios(self, nodes: Nodes, learn: RatioSource, flow_of: Nodes) -> list[Tensor]:
        data, target = nodes.data, self.policy(0)
        actions = capped_ratios(data, nodes.posterior, target)
        ratio, cost = learn(target, actions, self.objective), self.objective.cost_and_carry(actions)[0]
        shares, logged = (
            total(weights, data.terminal.int(), 2) / len(data)
            for weights in (
                row_weights(data, nodes.posterior, actions, ratio),
                data.weight * data.outcome_weight,
            )
        )
        # Where the target takes no logged action, or reaches no ending, the logs' cost has to serve.
        usual = logged @ cost / logged.sum()
        return [
            ratio / (torch.maximum(shares @ cost, 1e-3 * usual * shares.sum()) if shares.sum() > 0 else usual)
        ]

    def opening(self, data: Transitions, weights: Tensor) -> float:
        carry = self.objective.cost_and_carry(weights)[1]
        return float(total(weights, data.terminal.int(), 2) @ (1 - carry)) / len(data)

    def logged_weights(self, stage: int, data: Transitions) -> Tensor | None:
        weights = self.objective.discount ** data.step.double() * data.fully_followed
        cost = data.mean(weights * self.objective.cost((~data.terminal).double()))
        return weights / cost if cost > 0 else None

    def window(self, data: Transitions) -> Estimand:
        discount = min(self.objective.discount, 1 - len(data.starts) / len(data))
        return replace(self, objective=Objective("window", discount))


@dataclass(frozen=True, eq=False)
class Horizon(Estimand):
    steps: int

    @property
    def stage_count(self) -> int:
        return self.steps

    @property
    def most_rewards(self) -> float:
        return self.steps

    def plug_in(self, learner: ValueLearner) -> float:
        worth = torch.zeros_like(learner.start)
        for step in reversed(range(self.steps)):
            worth = learner.earlier(worth, self.policy(step))
        return float((learner.start * worth).sum())

    def stages(self, learner: ValueLearner) -> Iterator[Stage]:
        steps, stride = self.steps, math.isqrt(self.steps) + 1

        def backwards(later: Tensor, span: range) -> Iterator[tuple[int, Tensor]]:
            yield span.stop, later
            for step in reversed(span):
                later = learner.earlier(later, self.policy(step))
                yield step, later

        every = backwards(torch.zeros_like(learner.start), range(steps))
        marks = {step: worth for step, worth in every if step % stride == 0 or step == steps}
        mass = None
        for begin in range(0, steps, stride):
            span = range(begin, min(begin + stride, steps))
            held = dict(backwards(marks.pop(span.stop), span))
            for step in span:
                target = self.policy(step)
                values, later = learner.at_step(held.pop(step), held[step + 1], target)
                values, mass = learner.handed_on(values, target, mass)
                yield Stage(
                    target, values, later, later.new_zeros(2), later.new_tensor([step + 1 < steps, 0])
                )

    def ratios(self, nodes: Nodes, learn: RatioSource, flow_of: Nodes) -> Iterator[Tensor]:
        flow, known = StepRatios.of(flow_of.walk, flow_of.features), None
        mass = flow.start
        for target in map(self.policy, range(self.steps)):
            if target is not known:
                known = target
                importance = flow_of.importance(capped_ratios(flow_of.data, flow_of.posterior, target))
            ratio, mass = flow.step(mass, importance)
            yield ratio

    def opening(self, data: Transitions, weights: Tensor) -> float:
        return 1.0

    def logged_weights(self, stage: int, data: Transitions) -> Tensor | None:
        whole = data.fully_followed[data.step <= stage].all() and stage < data.steps_seen
        return (data.step == stage) / data.mean((data.step == 0).double()) if whole else None

    def summary(self, learner: ValueLearner, first: Values) -> Values:
        return learner.over_steps(first, map(self.policy, range(self.steps)))
