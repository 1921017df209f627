"""One target under one belief: its ratio d, its values, and the headline estimate from both."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.estimators.headline import Headline, capped_ratios, headline
from torchope.estimators.objective import Objective, Values
from torchope.features.grouping import held_out_rows, subsample
from torchope.latent.posterior import expectation
from torchope.model.fitted import Belief, Fitted
from torchope.policies import Target
from torchope.ratio.game.losses import violation
from torchope.ratio.kernel.solution import kernel_ratio
from torchope.ratio.moment import flow, pooled_flow

CHECKED_ROWS, CHECKED_TABLE_ROWS = 50_000, 200_000


@dataclass(frozen=True, eq=False)
class Estimated:
    ratio: Tensor  # [m]: d
    importance: Tensor  # [n]: the ρ that d was fitted to
    values: Values  # without `taken`, which is large
    headline: Headline


def estimate(
    belief: Belief, target: Tensor, settings: Settings, game: tuple[Runtime, str] | None = None
) -> Estimated:
    """d comes from the kernel path, unless `game` says where to train it and under what name."""
    data, posterior, objective = belief.data, belief.posterior, Objective(settings.objective, settings.gamma)
    values, ratios = belief.outcomes.solve(target, objective), capped_ratios(data, posterior, target)
    importance = expectation(posterior.signed, ratios)

    def corrected(ratio: Tensor) -> Headline:
        return headline(data, posterior, ratios, ratio, values, objective)

    if game is None:
        rows = (pooled_flow if data.discrete else flow)(data, importance, objective.discount)
        ratio = kernel_ratio(rows, belief.features, settings.moment)
    else:
        # Lightning takes seconds to load, and the kernel path has no use for it.
        from torchope.ratio.game.module import game_ratio

        rows, watched = flow(data, importance, objective.discount), game[0].folder is not None
        shown = (lambda ratio: corrected(ratio).value) if watched else None
        ratio = game_ratio(rows, belief.features, settings, *game, shown)
    del rows
    return Estimated(ratio, importance, replace(values, taken=ratio[:0]), corrected(ratio))


def missed_moments(fitted: Fitted, main: Estimated, settings: Settings, held_out: bool) -> tuple[float, int]:
    """The `violation` of d, on the rows that the game holds out or else on a sample of all."""
    data, device = fitted.data, main.ratio.device
    most = CHECKED_TABLE_ROWS if data.discrete else CHECKED_ROWS
    chosen = (
        held_out_rows(len(data), settings.seed, device)
        if held_out
        else subsample(len(data), most, settings.seed, device)
    )
    discount = Objective(settings.objective, settings.gamma).discount
    rows = flow(data.take(chosen), main.importance[chosen], discount)
    return violation(rows, lambda state: main.ratio[state], fitted.features, settings.moment)


def second_estimate(belief: Belief, target: Tensor, settings: Settings, main: Estimated) -> float | None:
    """The estimate with the same weights, and values from another kernel."""
    if belief.second_opinion is None:
        return None
    objective = Objective(settings.objective, settings.gamma)
    values = belief.second_opinion.solve(target, objective)
    ratios = capped_ratios(belief.data, belief.posterior, target)
    found = headline(belief.data, belief.posterior, ratios, main.ratio, values, objective)
    return found.value + main.headline.shift


def main_estimate(fitted: Fitted, target: Target, settings: Settings, runtime: Runtime) -> Estimated:
    """Under the fitted belief, and with the error of its fit counted."""
    game = (runtime, target.name) if settings.ratio == "game" else None
    main = estimate(fitted.belief, fitted.probabilities(target), settings, game)
    if fitted.confounder.learned is None:
        return main
    influence = fitted.confounder.learned.tangent.influence(
        main.headline.stakes, float(main.headline.scores.var())
    )
    return replace(main, headline=main.headline.including(influence))
