"""One target under one belief: its ratio d, its values, and the headline estimate from both."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.estimators.headline import Headline, capped_ratios, headline
from torchope.estimators.horizon import Schedule
from torchope.estimators.intervals import cluster_errors
from torchope.estimators.leaning import leaning
from torchope.estimators.objective import Objective, Values
from torchope.estimators.settling import WHOLE, kept_share, window
from torchope.estimators.values.implied import implied_ratio
from torchope.estimators.values.kernel import KernelValues
from torchope.features.transitions import Transitions
from torchope.model.belief import Belief
from torchope.model.course import course
from torchope.model.fitted import Fitted
from torchope.policies import Target
from torchope.ratio.learner import RatioLearner
from torchope.ratio.nodes import Nodes


@dataclass(frozen=True, eq=False)
class Estimated:
    ratio: Tensor  # [m]: d at each state
    at_nodes: Tensor  # [m · M]: d itself
    importance: Tensor  # [n]: the ρ that d was fitted to
    target: Tensor  # π_e; over a horizon, its mean over the steps
    values: Values  # without `taken` and `choices`, which are large
    headline: Headline
    uncorrected: float  # the estimate before the error of q is allowed for
    learner: RatioLearner | None = None  # of d, unless it follows a horizon step by step
    label_share: float | None = None  # how far the estimate rests on the labels alone
    label_shift: float = 0.0  # towards what they say, as far as the interval must reach
    label_reach: float = 1.0  # the share of the way to what they say that this is
    label_rows: float = 0.0  # what the labelled rows are worth under the weights
    settled_share: float = 1.0  # how far the estimate rests on the long run, and not on the logs' window
    settled_shift: float = 0.0  # towards the long run's estimate


def estimate(
    belief: Belief,
    target: Tensor | Schedule,
    settings: Settings,
    game: tuple[Runtime, str] | None = None,
    *,
    ratio: Tensor | None = None,
    walked: Nodes | None = None,
    objective: Objective | None = None,
) -> Estimated:
    """d is the `ratio` given, or is trained where `game` says and under its name, or else is in closed form.

    A horizon takes neither. Each step's d follows from the last, by the flow of `walked` or the belief's own.
    """
    valued = belief.valued(settings)
    if settings.steps:
        whole = course(walked or valued.nodes, valued.outcomes, target, settings.steps)
        found, by_state = whole.headline, valued.nodes.at_states(whole.ratio)
        return Estimated(
            by_state, whole.ratio, found.importance, whole.target, whole.values, found, found.value
        )
    assert isinstance(target, Tensor)
    data, posterior = belief.data, belief.posterior
    objective = objective or Objective(settings.objective, settings.gamma)
    values, ratios = valued.outcomes.solve(target, objective), capped_ratios(data, posterior, target)

    def implied(rows: Transitions) -> Tensor:
        outcomes = valued.outcomes
        assert isinstance(outcomes, KernelValues)
        if rows is not data:
            outcomes = KernelValues(rows, posterior, outcomes.features, belief.seed)
        return implied_ratio(outcomes, target, objective)

    def doubly_robust(ratio: Tensor) -> Headline:
        return headline(data, posterior, ratios, ratio, values, objective)

    carry = float(objective.carry(ratios.new_ones(())))
    learner = RatioLearner(
        belief.nodes, ratios, objective.discount, carry, settings, implied if valued.learned else None
    )
    if game is not None:
        learner.play(*game, (lambda ratio: doubly_robust(ratio).value) if game[0].folder else None)
    ratio = learner.fit() if ratio is None else learner.levelled(ratio)
    found = doubly_robust(ratio)
    by_state = belief.nodes.at_states(ratio)
    return Estimated(
        by_state, ratio, learner.importance, target, values.summary(), found, found.value, learner
    )


def second_estimate(
    belief: Belief, target: Tensor | Schedule, settings: Settings, main: Estimated
) -> float | None:
    """The estimate with the same weights, and values from another kernel or network."""
    if (outcomes := belief.other_outcomes(settings)) is None:
        return None
    if settings.steps:
        found = course(belief.valued(settings).nodes, outcomes, target, settings.steps).headline
    else:
        objective = Objective(settings.objective, settings.gamma)
        values = outcomes.solve(main.target, objective)
        ratios = capped_ratios(belief.data, belief.posterior, main.target)
        found = headline(belief.data, belief.posterior, ratios, main.at_nodes, values, objective)
    return found.value + main.headline.value - main.uncorrected


def main_estimate(fitted: Fitted, target: Target, settings: Settings, runtime: Runtime) -> Estimated:
    """Under the fitted belief, with its fit's error counted, and as far as the logs show the long run."""
    game = (runtime, target.name) if settings.ratio == "game" else None
    fitted.belief.learn_values(settings, runtime)
    main = _with_labels(fitted, target, settings, game)
    found, data, rows = main.headline, fitted.data, main.values.effective_rows
    per_step, errors = found.value * found.cost, fitted.errors(found)
    if settings.steps or kept_share(data, per_step, errors.standard_error * found.cost, rows) > WHOLE:
        return main
    shown = window(data, Objective(settings.objective, settings.gamma))
    short = _with_labels(fitted, target, settings, None, shown).headline
    apart = cluster_errors(
        fitted.clusters,
        found.scores * found.cost - short.scores,
        found.start_scores * found.cost - short.start_scores,
        found.guesswork * found.cost,
    )
    share = kept_share(data, per_step, apart.standard_error, rows)
    shift = (1 - share) * (found.value - short.value / found.cost)
    lacking = (1 - share) * float(data.reward.var()) / found.cost**2 - errors.standard_error**2
    guesswork = math.hypot(found.guesswork, math.sqrt(max(lacking, 0.0)))
    found = replace(found, value=found.value - shift, guesswork=guesswork)
    return replace(main, headline=found, settled_share=share, settled_shift=shift)


def _with_labels(
    fitted: Fitted,
    target: Target,
    settings: Settings,
    game: tuple[Runtime, str] | None,
    objective: Objective | None = None,
) -> Estimated:
    policy = fitted.policy(target, settings)
    main = estimate(fitted.belief, policy, settings, game, objective=objective)
    if fitted.confounder.learned is None:
        return main
    influence = fitted.confounder.learned.delta_method.influence(
        main.headline.stakes, float(main.headline.scores.var()), main.headline.ahead
    )
    found = main.headline.including(influence, fitted.data.weight)
    if fitted.labelled is None:
        return replace(main, headline=found)
    belief, survey = fitted.labelled
    # In a chain, labelled rows are too few for both the values and d: their errors would multiply.
    chained = fitted.posterior.memory > 1
    walked = fitted.belief.valued(settings).nodes if chained and settings.steps else None
    ratio = main.at_nodes if chained else None
    labels = estimate(belief, policy, settings, ratio=ratio, walked=walked, objective=objective).headline
    labels = replace(labels, guesswork=math.hypot(labels.guesswork, survey.unseen_error(labels.stakes)))
    errors = fitted.errors(found), fitted.errors(labels)
    found, share, shift, reach = leaning(found, labels, errors, survey.chance)
    rows = survey.effective_labels(labels.weights)
    return replace(
        main, headline=found, label_share=share, label_shift=shift, label_reach=reach, label_rows=rows
    )
