"""One target under one belief: its ratio d, its values, and the headline estimate from both."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope._estimators.headline import Headline, capped_ratios, headline
from torchope._estimators.objective import Objective, Values
from torchope._evaluation.fitted import Belief
from torchope._ratio.kernel import kernel_ratio
from torchope._ratio.moment import Flow, flow, held_out_rows
from torchope._runtime import Runtime
from torchope._settings import Settings

SAMPLE = 50_000


@dataclass(frozen=True, eq=False)
class Estimated:
    ratio: Tensor  # [m]: d
    held_out: Flow
    sample: Flow  # of all the rows
    values: Values
    headline: Headline


def estimate(
    belief: Belief, target: Tensor, settings: Settings, game: tuple[Runtime, str] | None = None
) -> Estimated:
    """d comes from the kernel path, unless `game` says where to train it and under what name."""
    data, posterior, objective = belief.data, belief.posterior, Objective(settings.objective, settings.gamma)
    values, ratios = belief.outcomes.solve(target, objective), capped_ratios(data, posterior, target)
    rows = flow(data, (posterior.signed * ratios).sum(1), objective.discount)

    def corrected(ratio: Tensor) -> Headline:
        return headline(data, posterior, ratios, ratio, values, objective)

    if game is None:
        ratio = kernel_ratio(rows, belief.features, settings.moment)
    else:
        # Lightning takes seconds to load, and the kernel path has no use for it.
        from torchope._ratio.game_module import game_ratio

        shown = (lambda ratio: corrected(ratio).value) if game[0].folder else None
        ratio = game_ratio(rows, belief.features, settings, *game, shown)
    held_out = rows.take(held_out_rows(rows, settings.seed))
    sample = rows.take(torch.arange(0, len(rows), len(rows) // (SAMPLE + 1) + 1, device=ratio.device))
    del rows
    return Estimated(ratio, held_out, sample, values, corrected(ratio))
