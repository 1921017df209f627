"""Whether the logs pin the confounder down, by counting the views of it that are independent given U.

Labels do it alone. Otherwise it takes three views: two proxies and the rest of the row, or one proxy, the
reward and the next state. A view counts only if it reads differently at every level.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.features.grouping import subsample
from torchope.features.transitions import Transitions
from torchope.latent.learned import Learned
from torchope.latent.likelihood import log_joint
from torchope.latent.observed import Observed
from torchope.latent.plan import Plan
from torchope.latent.readings import Reading
from torchope.latent.tangent import OUTCOMES, slopes_of

LEAST_LABELS = 5  # at every level
LEAST_DIVERGENCE = 0.03  # symmetrised Kullback–Leibler, between two levels' readings
LINK_CORRELATION = 0.08
RULED_OUT = 0.02  # a likelihood ratio
LEAST_CLARITY = 0.2  # the share of U's variance that the proxies and labels explain, in its worst direction
SAMPLE = 50_000


@dataclass(frozen=True)
class Findings:
    """What a fit found out about itself. A checkpoint stores it."""

    identification: str
    views: list[str]  # the proxies that count
    doubt: str | None = None  # why the confounder is not identified, and what would help
    unfinished: float = 0.0  # the log likelihood a row that more training would gain


def examine(model: Learned, data: Transitions) -> Findings:
    plan, sample = model.network.plan, _sample(model, SAMPLE)
    views = model.views(sample)
    mass = log_joint(views).softmax(0) * sample["count"]
    # Exact dynamics always offer more likelihood, but it cannot change a posterior that is certain already.
    certain = mass.amax(0).sum() > 0.99 * mass.sum()
    unfinished = 0.0 if certain else model.tangent.left_to_gain()
    proxies, outcomes = _telling(model, views, mass)
    names = [
        data.evidence.proxy_columns[p.column].name if p.source == "proxy" else "confounder" for p in proxies
    ]
    labels = _fewest_labels(model)
    if labels >= LEAST_LABELS or any(proxy.source == "label" for proxy in proxies):
        return Findings("labels", names, None, unfinished)
    pinned = len(proxies) > 1 or (len(proxies) == 1 and outcomes and (plan.anchored or not plan.linked))
    # A level with no label at all may have the wrong name.
    doubt = None if pinned and (labels or not plan.labelled) else _doubt(names, plan)
    source = "labels" if plan.labelled else "proxy" if plan.proxies else "structure"
    return Findings(source, names, doubt, unfinished)


def _telling(model: Learned, views: dict[str, list[Tensor]], mass: Tensor) -> tuple[list[Reading], bool]:
    """The proxies that read differently at every level, and whether the reward and next state both do."""
    plan = model.network.plan
    if plan.continuous:
        mass, views = _one_deviation_apart(mass, views, model.network.basis[:, 1])

    def tells(factors: list[Tensor], weights: int) -> bool:
        # Free weights find some divergence in noise alone.
        least = LEAST_DIVERGENCE + 4 * weights / len(model.index)
        return bool(factors) and _least_divergence(torch.stack(factors).sum(0), mass) > least

    owners = [p for p in plan.proxies if p.choices > 1] + [p for p in plan.proxies if p.trend]
    factors = list(zip(owners, views.get("proxy", []), strict=True))
    proxies = [
        proxy
        for proxy in plan.proxies
        if proxy.source == "label" or tells([own for owner, own in factors if owner is proxy], proxy.choices)
    ]
    cells = int(model.rows["cell"].max()) + 1 if "cell" in model.rows.columns else 0
    return proxies, tells(views.get("reward", []), cells) and tells(views.get("onward", []), cells)


def _sample(model: Learned, most: int) -> Observed:
    return model.rows.take(subsample(len(model.rows), most, model.seed, model.index.device))


def reward_follows_arrival(model: Learned) -> bool:
    """Whether the reward and the next state still go together, once the level is allowed for."""
    if not {"reward", "onward"} <= set(model.rows.layout):
        return False
    sample = _sample(model, SAMPLE // 3)
    slopes = slopes_of(model.network, sample)
    # The gradient in a logit or a location is that outcome's surprise.
    reward, onward = (
        slopes.by_level[part][:, : sum(sample.layout[part][0]) + sample.layout[part][1]]
        for part in ("reward", "onward")
    )
    if "successors" in sample.columns:
        ranks = torch.arange(onward.shape[1], device=onward.device)[:, None]
        onward = torch.cat([onward, (ranks * onward).sum(1, keepdim=True)], 1)
    mass = (slopes.full * sample["count"])[:, None]
    cross = torch.einsum("krn,kon->ro", mass * reward, onward)
    noise = torch.einsum("krn,kon->ro", mass * reward**2, onward**2).sqrt()
    sizes = torch.outer((mass * reward**2).sum((0, 2)), (mass * onward**2).sum((0, 2))).sqrt()
    return bool(((cross.abs() > LINK_CORRELATION * sizes) & (cross.abs() > 5 * noise + 5)).any())


def at_the_edge(model: Learned) -> bool:
    """Whether outcomes often rule levels out, and the proxies are clear enough to do without outcomes.

    A probability that is truly zero can only be overestimated. Those errors all blur q, and so add up.
    """
    plan = model.network.plan
    if plan.continuous or not (plan.anchored and plan.proxies):
        return False
    sample = _sample(model, SAMPLE)
    views, share = model.views(sample), sample["count"] / sample["count"].sum()
    outcomes = [part for part in ("onward", "reward") if part in views]
    choices = [view for part in outcomes for view in views[part][: len(sample.layout[part][0])]]
    if not choices:
        return False
    outcome = torch.stack(choices).sum(0)
    ruled_out = (outcome.amin(0) - outcome.amax(0)).exp() < RULED_OUT
    anchor = log_joint(views, OUTCOMES).softmax(0)
    scaled = anchor / (anchor @ share).sqrt().clamp_min(1e-6)[:, None]
    clarity = torch.linalg.eigvalsh(scaled * share @ scaled.T)[0]
    return bool(share @ ruled_out.float() > 0.25 and clarity > LEAST_CLARITY)


def _least_divergence(log_likelihood: Tensor, mass: Tensor) -> float:
    means = (mass / mass.sum(1, keepdim=True).clamp_min(1e-12)) @ log_likelihood.T
    gaps = means.diagonal()[:, None] - means
    return float((gaps + gaps.T).fill_diagonal_(torch.inf).min())


def _one_deviation_apart(
    mass: Tensor, views: dict[str, list[Tensor]], nodes: Tensor
) -> tuple[Tensor, dict[str, list[Tensor]]]:
    pair = torch.stack([(nodes + 1).abs().argmin(), (nodes - 1).abs().argmin()])
    return mass[pair], {part: [view[pair] for view in own] for part, own in views.items()}


def _fewest_labels(model: Learned) -> int:
    if not model.network.plan.labelled:
        return 0
    label, levels = model.rows["label"].long() + 1, model.network.plan.levels
    return int(torch.bincount(label, model.rows["count"], minlength=levels + 1)[1:].min())


def _doubt(proxies: list[str], plan: Plan) -> str:
    labels = "a `confounder` column with its true value on a random few percent of rows"
    if proxies:
        return (
            f"One proxy ({proxies[0]}) cannot pin the confounder down here, since the reward and the next "
            "state are not two separate views of it. Add a second proxy, with errors of its own, or "
            f"{labels}."
        )
    cause = "No proxy reads differently at every level" if plan.proxies else "The logs hold no proxy"
    return (
        f"{cause} of the confounder, and too few labels, so only the model's assumed form tells of it. "
        f"Add two `proxy_*` columns that read it with independent errors, or {labels}."
        + " Or there are too many levels: try latent.levels=auto."
        * (plan.levels > 2 and bool(plan.proxies))
    )
