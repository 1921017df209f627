"""Whether the logs identify the confounder, from what the fitted model's emissions can tell apart.

Labels do it alone. Otherwise every two levels need three independent emissions that differ between them
(Kruskal, 1977; Allman, Matias and Rhodes, 2009): two proxies and the rest of the row, or one proxy, the
reward and the next state. Proxies that share errors are one emission. Where the confounder lasts, the rows
before and after are two more. Beyond two levels, their joint table must also hold as many numbers as there
are unknowns.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchope.latent.columns.plan import Plan
from torchope.latent.learned import Learned
from torchope.latent.likelihood import Emissions, log_anchors
from torchope.latent.search.identified_set import Mixing, can_be_remixed, extreme_mixings

LEAST_LABELS = 5  # at every level
LEAST_DIVERGENCE = 0.03  # symmetrised Kullback–Leibler, between two levels' emissions
RULED_OUT = 0.02  # a likelihood ratio
LEAST_CLARITY = 0.2  # the share of U's variance that the proxies and labels explain, in its worst direction
SAMPLE = 50_000


@dataclass(frozen=True)
class Findings:
    """What a fit found out about itself. A checkpoint stores it."""

    identification: str
    proxies: list[str]  # the proxies that count
    warning: str | None = None  # why the confounder is not identified, and what would help
    unfinished: float = 0.0  # the log likelihood a row that more training would gain
    left: dict[str, float] = field(default_factory=dict)  # the gain a row of each `Rejection` that remains
    mixings: list[Mixing] = field(default_factory=list)  # under a warning, the identified set's extremes
    unseen: bool = False  # under a warning, those cannot span all that the proxies leave open


def examine(model: Learned, sample: Tensor) -> Findings:
    plan = model.network.plan
    emissions, belief = model.explained(sample[:SAMPLE])
    # Exact dynamics always offer more likelihood, but it cannot change a posterior that is certain already.
    unfinished = 0.0 if is_certain(belief) else model.delta_method.left_to_gain()
    proxies, pinned = _pinned(model, emissions, belief)
    columns = model.data.evidence.proxy_columns
    telling = [plan.proxies[place] for place in proxies]
    names = [columns[proxy.column].name if proxy.source == "proxy" else "confounder" for proxy in telling]
    labels = _fewest_labels(model)
    if labels >= LEAST_LABELS or any(proxy.source == "label" for proxy in telling):
        return Findings("labels", names, None, unfinished)
    source = "proxy" if plan.proxies else "structure"
    source = "labels" if plan.labelled else source
    # A level with no label at all may have the wrong name.
    if pinned and (labels or not plan.labelled):
        return Findings(source, names, None, unfinished)
    seen = can_be_remixed(model.form) and _rank(model, emissions.get("proxy", []), belief, 0) == len(belief)
    mixings = extreme_mixings(model, sample)
    return Findings(source, names, _warning(names, plan), unfinished, {}, mixings, not (seen or pinned))


def is_pinned(model: Learned, sample: Tensor) -> bool:
    return _pinned(model, *model.explained(sample[:SAMPLE]))[1]


def is_certain(belief: Tensor) -> bool:
    return bool(belief.amax(0).mean() > 0.99)


def _pinned(model: Learned, emissions: Emissions, belief: Tensor) -> tuple[list[int], bool]:
    """The places of the proxies that tell of U, and whether every two levels have their emissions."""
    plan, form = model.network.plan, model.form
    levels = plan.support.compared.to(belief.device)
    first, second = torch.triu_indices(len(levels), len(levels), 1, device=belief.device)

    def tells(factors: list[Tensor], weights: int) -> Tensor:
        """For each two levels. Free weights find some divergence in noise alone."""
        divergence = _divergence(sum(factors, torch.zeros_like(belief))[levels], belief[levels])
        return divergence[first, second] > LEAST_DIVERGENCE + 4 * weights / len(model.data)

    factors, cells = plan.by_proxy(emissions.get("proxy", [])), model.rows.cells
    by_proxy = [
        tells(parts, proxy.choices) | (proxy.source == "label")
        for parts, proxy in zip(factors, plan.proxies, strict=True)
    ]
    reward, next_state, action = (
        tells(emissions.get(part, []), cells) for part in ("reward", "next_state", "action")
    )
    proxies = sum(by_proxy, torch.zeros_like(first))
    proxies = proxies.clamp(max=1) if "proxies_share_errors" in form else proxies
    separate = plan.anchored or "reward_follows_move" not in form
    outcomes = reward & next_state & separate
    pinned = (proxies > 1) | ((proxies > 0) & (outcomes | ("lasts" in form)))
    pinned |= form.trait & (reward | next_state | action)
    pinned &= all(map(plan.can_tell, form.links))
    if len(levels) > 2:
        # Levels at which the same is done are one level as far as confounding goes.
        pinned |= ~action & pinned.any()
        # Levels that do not overlap cannot be blended, however few numbers the table holds.
        pinned &= form.chained or is_certain(belief) or _enough_numbers(model, emissions, belief, separate)
    return [place for place, told in enumerate(by_proxy) if told.any()], bool(pinned.all())


def _enough_numbers(model: Learned, emissions: Emissions, belief: Tensor, separate: bool) -> bool:
    """Two yes-or-no proxies and one outcome tell every two of three levels apart, and yet fail this."""
    proxies = emissions.get("proxy", [])
    by_proxy = [proxies] if "proxies_share_errors" in model.form else model.network.plan.by_proxy(proxies)
    moving = emissions["action"] + emissions.get("next_state", [])
    reward = emissions.get("reward", [])
    outcomes = [moving, reward] if separate else [moving + reward]
    ranks = [_rank(model, factors, belief, 0) for factors in by_proxy]
    ranks += [_rank(model, factors, belief, model.rows.cells) for factors in outcomes]
    return math.prod(ranks) >= max(ranks) * (1 + sum(ranks) - len(ranks))


def _rank(model: Learned, factors: list[Tensor], belief: Tensor, weights: int) -> int:
    """How many levels an emission could tell from every mixture of the others."""
    prior = belief.mean(1, keepdim=True).clamp_min(1e-9)
    scaled = sum(factors, prior.log().expand_as(belief)).softmax(0) / prior.sqrt()
    explained = torch.linalg.eigvalsh(scaled.double().cov(correction=0))
    return 1 + int((explained > LEAST_DIVERGENCE / 4 + weights / len(model.data)).sum())


def at_the_edge(model: Learned, sample: Tensor) -> bool:
    """Whether outcomes often rule levels out, and the proxies are clear enough to do without outcomes.

    A probability that is truly zero can only be overestimated. Those errors all blur q, and so add up.
    """
    plan = model.network.plan
    if plan.form.continuous or not (plan.anchored and plan.proxies):
        return False
    emissions, belief = model.explained(sample[:SAMPLE])
    choices = []
    for part in ("next_state", "reward"):
        choices += emissions.get(part, [])[: len(model.rows.shape(part)[0])]
    if not choices:
        return False
    outcome = torch.stack(choices).sum(0)
    ruled_out = (outcome.amin(0) - outcome.amax(0)).exp() < RULED_OUT
    anchor = (log_anchors(emissions) + belief.mean(1, keepdim=True).log()).softmax(0)
    scaled = anchor / anchor.mean(1, keepdim=True).sqrt().clamp_min(1e-6)
    clarity = torch.linalg.eigvalsh(scaled @ scaled.T / scaled.shape[1])[0]
    return bool(ruled_out.float().mean() > 0.25 and clarity > LEAST_CLARITY)


def _divergence(log_likelihood: Tensor, belief: Tensor) -> Tensor:
    means = (belief / belief.sum(1, keepdim=True).clamp_min(1e-12)) @ log_likelihood.T
    gaps = means.diagonal()[:, None] - means
    return gaps + gaps.T


def _fewest_labels(model: Learned) -> int:
    if not model.network.plan.labelled:
        return 0
    counts = torch.bincount(model.rows["label"].long() + 1, minlength=len(model.network.basis) + 1)[1:]
    return model.network.plan.support.fewest(counts)


def _warning(proxies: list[str], plan: Plan) -> str:
    labels = "a `confounder` column with its true value on a random few percent of rows"
    if len(proxies) > 1:
        shared = "proxies_share_errors" in plan.form
        cause = "share their errors" if shared else "do not tell every two levels apart"
        return (
            f"The proxies {cause}, so they cannot pin the confounder down. Add one with errors of its own, "
            f"or {labels}."
        )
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
        * (plan.form.levels > 2 and bool(plan.proxies))
    )
