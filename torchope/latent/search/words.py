"""What was found of the confounder, and what was not explained, in words."""

from collections.abc import Sequence

import torch

from torchope.features.grouping import total
from torchope.latent.learned import Learned
from torchope.latent.posterior import Posterior

_NUMBERS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten")
_LINKS = {
    "follows_state": "its chances depend on the state",
    "follows_action": "it depends on the last action",
    "proxies_read_state": "the proxies read the state too",
    "proxies_sway": "the proxies sway the action",
    "proxies_share_errors": "the proxies share their errors",
}
_LEFT = _LINKS | {
    "follows_state": "the confounder depends on the state",
    "follows_action": "the confounder depends on the last action",
    "reward_follows_move": "the reward and the next state go together",
    "levels": "the proxies tell of the outcomes beyond the confounder's levels",
    "curves": "the action or the outcomes are not linear in the state",
    "lasts": "earlier rows tell of the confounder",
    "errors_last": "earlier rows tell of the proxies' errors",
    "history": "earlier rows tell of the outcomes, so the state is not Markov",
    "outcomes": "the logs are too sparse to model next states, and the proxies too entangled to do without",
}


def found(model: Learned, posterior: Posterior, actions: Sequence[object]) -> str:
    form, plan = model.form, model.network.plan
    kind = "is graded" if form.continuous else f"has {_number(form.levels)} levels"
    kind += ", and is not normal or acts along curves" * form.bent
    clauses = [f"The confounder {kind}"]
    if "lasts" in form:
        clauses.append("it lasts for the whole trajectory" if form.trait else _duration(posterior))
    elif not form.chained:
        clauses.append("it is drawn afresh at each step")
    for link, clause in _LINKS.items():
        if link in form and link == "follows_action":
            clauses.append(f"{clause}, and is mildest after {actions[_kindest(model, posterior)]}")
        elif link in form:
            clauses.append(clause)
    clauses += ["a proxy that is copied from row to row counts once"] * bool(plan.copied)
    return "; ".join(clauses) + "."


def unexplained(left: Sequence[str]) -> str:
    cure = "Leave every latent.* key at auto, or label a random share of the rows."
    if {"history", "lasts", "errors_last"} & {*left}:
        cure = f"Add what carries over, such as the last reward or proxy, to the state. {cure}"
    named = "; ".join(_LEFT[name] for name in left)
    return f"The model of the confounder leaves dependence in the logs unexplained: {named}. {cure}"


def _duration(posterior: Posterior) -> str:
    assert posterior.succession is not None
    pairs = torch.einsum("nu,nuv->uv", posterior.full, posterior.succession)
    steps = pairs / pairs.sum(1, keepdim=True).clamp_min(1e-300)
    kept = torch.linalg.eigvals(steps.cpu()).real.sort().values[-2]
    length = round(1 / max(1 - float(kept), 1e-6))
    if length > 1:
        return f"it lasts about {_number(length)} steps"
    return "it carries over a little from step to step"


def _kindest(model: Learned, posterior: Posterior) -> int:
    """The action after which the level is best for the reward, against others from the same level."""
    assert posterior.succession is not None
    data, belief = model.data, posterior.full
    mass = belief.sum(0).clamp_min(1e-12)
    rows = torch.bincount(data.action, minlength=data.actions)
    residual = data.reward - (total(data.reward, data.action, data.actions) / rows)[data.action]
    ahead = posterior.succession @ (residual @ belief / mass)
    gains = (belief * (ahead - (belief * ahead).sum(0) / mass)).sum(1)
    return int((total(gains, data.action, data.actions) / (rows + 10)).argmax())


def _number(count: int) -> str:
    return _NUMBERS[count] if count < len(_NUMBERS) else f"{count:,}"
