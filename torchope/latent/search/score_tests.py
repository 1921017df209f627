"""Score tests for dependence that a fitted model leaves unexplained.

With the levels known, each part of a row has a residual that nothing before it predicts. So the posterior
mean of a product of two residuals, or of a residual and something earlier, is zero. It is also the score of
the missing term that would join the two, which makes these conditional moment tests (Newey, 1985).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.features.encoding import soften, standardised
from torchope.features.folds import Clusters
from torchope.features.kernels import GaussianFeatures
from torchope.features.regressions import ridge
from torchope.features.representation import Representation, contrasts, outer
from torchope.features.transitions import Transitions
from torchope.latent.columns.summaries import predicted, state_terms, with_state
from torchope.latent.hotelling import hotelling
from torchope.latent.learned import Learned
from torchope.latent.search.identification import is_certain
from torchope.latent.search.residuals import residuals
from torchope.latent.uncertainty.scores import row_scores

LEVEL = 0.01  # of all the tests together
NEGLIGIBLE = 3e-4  # log likelihood a row, which is a correlation of 0.025
FAINT = 3e-3  # the same for a function of the state alone, which to first order is only more noise
CURVES = 12
MOST_ROWS, MOST_VALUES, MOST_SCORES = 50_000, 40_000_000, 300


@dataclass(frozen=True)
class Rejection:
    """A score test that rejected the model. Those named after a link ask for it."""

    name: str
    gain: float  # log likelihood a row


def rejections(model: Learned, features: Representation, sample: Tensor) -> list[Rejection]:
    """On the transitions in `sample`, strongest first."""
    plan, form = model.network.plan, model.form
    sample = sample[: min(MOST_ROWS, MOST_VALUES // model.network.outputs)]
    rows = model.rows.take(sample)
    pieces, scored, beliefs = [], [], []
    for part in map(rows.take, rows.pieces()):
        piece = row_scores(model.network, part)
        pieces.append(residuals(piece))
        beliefs.append(piece.full)
        scored.append((piece.heads, piece.scores * part["weight"][:, None]))
    found = {name: torch.cat([piece[name] for piece in pieces]) for name in pieces[0]}
    freed = form if len(plan.swaying) == len(plan.proxies) else form.without("proxies_sway")
    blocks = {
        name: block
        for name, block in _blocks(found, rows["entry"] >= 0, model.data.take(sample), features).items()
        if block.shape[1] and (name == "lasts" or name not in freed) and plan.can_tell(name)
    }
    if form.bumps is not None:
        curves = _curves(features, rows["state"], form.bumps)
        blocks["curves"] = outer(torch.cat([found["action"], found["outcomes"]], 1), curves)
    if plan.sparse and not plan.reward and _saturated(model):
        # Only outcomes could show it. The action's thin table is shrunk, which would pass for dependence.
        blocks.pop("proxies_share_errors", None)
    if model.network.trunk and not form.chained and is_certain(torch.cat(beliefs, 1)):
        # Such outcomes are all but exact, and what is left of them is the trunk's error, not a confounder.
        blocks.pop("history", None)
    stretch = Clusters.stretches(model.data).among(sample)
    weight = model.data.weight[sample, None].float()
    scores = (heads.by_row(outputs, MOST_SCORES) for heads, outputs in scored)
    verdicts = hotelling([weight * block for block in blocks.values()], stretch, scores)
    # A state that has gained history is tested for what is left of that in `diagnostics.history`.
    faint = {"curves", *["history"] * bool(model.data.added)}
    failed = [
        Rejection(name, verdict.gain)
        for name, verdict in zip(blocks, verdicts, strict=True)
        if verdict.chance < LEVEL / len(blocks) and verdict.gain > (FAINT if name in faint else NEGLIGIBLE)
    ]
    return sorted(failed, key=lambda rejection: -rejection.gain)


def _curves(features: Representation, state: Tensor, used: int) -> Tensor:
    """The next bumps of the kernel, less what lines and the bumps already `used` can do."""
    assert isinstance(features, GaussianFeatures)
    known, bumps = features.with_bumps(used + CURVES)(state).tensor_split(
        [1 + features.points.shape[1] + used], 1
    )
    return standardised(bumps - known @ ridge(known, bumps, 1e-6)).float()


def _saturated(model: Learned) -> bool:
    """Whether the levels can explain any table of the proxies' values, as two can of two yes-or-no ones."""
    sizes, measurements = model.rows.shape("proxy")
    return not measurements and math.prod(sizes) <= model.form.levels * (1 + sum(sizes) - len(sizes))


def _blocks(
    found: dict[str, Tensor], linked: Tensor, data: Transitions, features: Representation
) -> dict[str, Tensor]:
    """The terms of each test. `linked` marks the rows that follow the one before."""

    def earlier(values: Tensor, running: bool = False) -> Tensor:
        """On the row before, and on all those before."""
        values = soften(standardised(values.float()))
        return torch.cat([values.roll(1, 0), *([_running_mean(values, ~linked)] if running else [])], 1)

    level, proxies = found["level"], found["proxies"]
    pasts = [
        earlier(found["seen"], True),
        earlier(contrasts(data.actions).to(level)[data.action]),
        earlier(torch.cat([data.reward[:, None], state_terms(data, features)[:, :4]], 1)),
        earlier(found["numbers"], True),
    ]
    # Only what this row's state does not tell counts.
    past = torch.cat(pasts, 1) * linked[:, None]
    past = (past - predicted(past, data, features)) * linked[:, None]
    seen, acted, history, numbers = past.split([part.shape[1] for part in pasts], 1)
    repeated = proxies.repeat(1, 2) * numbers
    return {
        **{
            name: found[name]
            for name in ("proxies_share_errors", "proxies_sway", "reward_follows_move", "levels")
        },
        "follows_state": with_state(level, data, features),
        "proxies_read_state": with_state(proxies, data, features),
        "follows_action": outer(level, acted),
        "lasts": outer(level, seen),
        "errors_last": torch.cat([repeated, outer(proxies, seen[:, :: level.shape[1]])], 1),
        "history": outer(found["outcomes"], torch.cat([acted, history], 1)),
    }


def _running_mean(values: Tensor, opening: Tensor) -> Tensor:
    """Over the rows since the last opening, without this one."""
    rows = torch.arange(len(values), device=values.device)
    first = (rows * opening).cummax(0).values
    sums = values.double().cumsum(0) - values
    return ((sums - sums[first]) / (rows - first + 2)[:, None]).float()
