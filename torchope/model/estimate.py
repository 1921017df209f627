"""One target under one belief: its ratio d, its values, and the headline estimate from both."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.estimators.headline import Headline, capped_ratios, headline
from torchope.estimators.horizon import Schedule, over_horizon
from torchope.estimators.leaning import leaning
from torchope.estimators.objective import Objective, Values
from torchope.features.grouping import held_out_rows, subsample
from torchope.model.belief import Belief
from torchope.model.fitted import Fitted
from torchope.policies import Target
from torchope.ratio.game.losses import violation
from torchope.ratio.kernel.solution import kernel_ratio
from torchope.ratio.moment import flow, pooled_flow
from torchope.ratio.nodes import Nodes

CHECKED_ROWS, CHECKED_TABLE_ROWS = 50_000, 200_000
LEAST_START = 1e-3


@dataclass(frozen=True, eq=False)
class Estimated:
    ratio: Tensor  # [m]: d at each state
    at_nodes: Tensor  # [m · M]: d itself
    importance: Tensor  # [n]: the ρ that d was fitted to
    target: Tensor  # π_e; over a horizon, its mean over the steps
    values: Values  # without `taken` and `choices`, which are large
    headline: Headline
    uncorrected: float  # the estimate before the error of q is allowed for
    label_share: float | None = None  # how far the estimate rests on the labels alone
    label_shift: float = 0.0  # towards what they say, as far as the interval must reach


def estimate(
    belief: Belief,
    target: Tensor | Schedule,
    settings: Settings,
    game: tuple[Runtime, str] | None = None,
    ratio: Tensor | Nodes | None = None,
) -> Estimated:
    """d is given, or trained where `game` says and under its name, or else from the kernel path.

    A horizon has no game. Each step's d follows from the last, by the flow of any nodes that are given.
    """
    if settings.steps:
        walked = ratio if isinstance(ratio, Nodes) else belief.nodes
        course = over_horizon(walked, belief.outcomes, _schedule(target), settings.steps)
        found, ratio = course.headline, belief.nodes.at_states(course.ratio)
        return Estimated(
            ratio, course.ratio, found.importance, course.target, course.values, found, found.value
        )
    assert isinstance(target, Tensor) and not isinstance(ratio, Nodes)
    data, posterior, objective = belief.data, belief.posterior, Objective(settings.objective, settings.gamma)
    values, ratios = belief.outcomes.solve(target, objective), capped_ratios(data, posterior, target)
    nodes, carry = belief.nodes, objective.carry((~data.terminal).double())
    importance = nodes.importance(ratios)

    def corrected(ratio: Tensor) -> Headline:
        return headline(data, posterior, ratios, nodes.levelled(ratio, ratios, carry), values, objective)

    def closed_form() -> Tensor:
        rows = (pooled_flow if data.discrete else flow)(nodes.walk, importance, objective.discount)
        return kernel_ratio(rows, nodes.features, settings.moment)

    if game is None:
        ratio = closed_form() if ratio is None else ratio
    else:
        # Lightning takes seconds to load, and the kernel path has no use for it.
        from torchope.ratio.game.module import game_ratio

        shown = (lambda ratio: corrected(ratio).value) if game[0].folder is not None else None
        # A confounder that lasts mixes the chain slowly, and from d = 1 the game would swing about.
        start = closed_form() + LEAST_START if posterior.memory > 1 and settings.moment == "flow" else None
        rows = flow(nodes.walk, importance, objective.discount)
        ratio = game_ratio(rows, nodes.features, settings, *game, shown, start)
        del rows
    found, ratio = corrected(ratio), nodes.levelled(ratio, ratios, carry)
    values = replace(values, taken=ratio[:0], choices=None)
    return Estimated(nodes.at_states(ratio), ratio, importance, target, values, found, found.value)


def _schedule(target: Tensor | Schedule) -> Schedule:
    return (lambda _: target) if isinstance(target, Tensor) else target


def missed_moments(fitted: Fitted, main: Estimated, settings: Settings, held_out: bool) -> tuple[float, int]:
    """The `violation` of d, on the rows that the game holds out or else on a sample of all."""
    nodes = fitted.belief.nodes
    data, device = nodes.walk, main.ratio.device
    most = CHECKED_TABLE_ROWS if data.discrete else CHECKED_ROWS
    chosen = (
        held_out_rows(len(data), settings.seed, device)
        if held_out
        else subsample(len(data), most, settings.seed, device)
    )
    discount = Objective(settings.objective, settings.gamma).discount
    rows = flow(data.take(chosen), main.importance[chosen], discount)
    return violation(rows, lambda state: main.at_nodes[state], nodes.features, settings.moment)


def second_estimate(
    belief: Belief, target: Tensor | Schedule, settings: Settings, main: Estimated
) -> float | None:
    """The estimate with the same weights, and values from another kernel."""
    if belief.second_opinion is None:
        return None
    if settings.steps:
        found = over_horizon(belief.nodes, belief.second_opinion, _schedule(target), settings.steps).headline
    else:
        objective = Objective(settings.objective, settings.gamma)
        values = belief.second_opinion.solve(main.target, objective)
        ratios = capped_ratios(belief.data, belief.posterior, main.target)
        found = headline(belief.data, belief.posterior, ratios, main.at_nodes, values, objective)
    return found.value + main.headline.value - main.uncorrected


def main_estimate(fitted: Fitted, target: Target, settings: Settings, runtime: Runtime) -> Estimated:
    """Under the fitted belief, and with the error of its fit counted."""
    game = (runtime, target.name) if settings.ratio == "game" else None
    main = estimate(fitted.belief, fitted.policy(target, settings), settings, game)
    if fitted.confounder.learned is None:
        return main
    influence = fitted.confounder.learned.tangent.influence(
        main.headline.stakes, float(main.headline.scores.var()), main.headline.ahead
    )
    found = main.headline.including(influence, fitted.data.weight)
    if fitted.labelled is None:
        return replace(main, headline=found)
    belief, chance = fitted.labelled
    # In a chain, labelled rows are too few for both the values and d: their errors would multiply.
    ratio = None if fitted.posterior.memory == 1 else fitted.belief.nodes if settings.steps else main.at_nodes
    labels = estimate(belief, fitted.policy(target, settings), settings, ratio=ratio).headline
    found, share, shift = leaning(found, labels, (fitted.errors(found), fitted.errors(labels)), chance)
    return replace(main, headline=found, label_share=share, label_shift=shift)
