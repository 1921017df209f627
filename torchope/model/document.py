"""The result document: the policies, their differences, and what they were estimated from."""

from dataclasses import asdict
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from itertools import combinations

import numpy as np
import torch

from torchope.base.settings import Settings
from torchope.diagnostics import sensitivity
from torchope.estimators.intervals import LEVEL
from torchope.features.grouping import total
from torchope.latent.columns.plan import Plan
from torchope.latent.search.words import found as in_words
from torchope.model.assessment import Assessed, Entry
from torchope.model.doubts import Rival, spanning
from torchope.model.estimate import estimate
from torchope.model.fitted import Fitted
from torchope.results.document import FORMAT
from torchope.results.wording import LOGGING


def logging_policy(fitted: Fitted, settings: Settings) -> Assessed:
    """The policy that made the logs needs no confounder: its own outcomes are what was logged."""
    belief = fitted.logger(settings)
    found = estimate(belief, belief.posterior.behaviour, settings).headline
    errors = fitted.errors(found)
    entry = {"name": LOGGING, "estimate": found.value, "interval": errors.interval(found.value)}
    others = len(fitted.confounder.alternatives) + len(fitted.confounder.findings.mixings)
    return Assessed(entry, errors, 0.0, None, [Rival(0.0, errors)] * (others + 2))


def document(
    fitted: Fitted, settings: Settings, policies: list[Assessed], logging: Assessed, about: Entry
) -> Entry:
    """`about` is `describe(fitted)`."""
    rows = fitted.logs._rows
    return {
        "format": FORMAT,
        "objective": settings.objective,
        "gamma": settings.gamma if settings.objective == "discounted" else None,
        "horizon": settings.steps,
        "level": LEVEL,
        "identification": fitted.confounder.findings.identification,
        "policies": [policy.entry for policy in policies],
        "differences": [_difference(fitted, *pair) for pair in combinations(policies, 2)],
        "logging": {
            "estimate": logging.entry["estimate"],
            "interval": logging.entry["interval"],
            "mean_reward": np.average(
                rows.reward, weights=rows.seen * (1 if rows.weight is None else rows.weight)
            ),
            "endings": int(fitted.data.terminal.sum()),
            "differences": [_difference(fitted, policy, logging) for policy in policies],
        },
        **about,
        "run": {"settings": asdict(settings), "versions": versions()},
    }


def describe(fitted: Fitted) -> Entry:
    logs, data = fitted.logs, fitted.data
    return {
        "confounder": _confounder(fitted) if len(fitted.posterior.prior) > 1 else None,
        "logs": {
            "source": logs._source,
            "rows": len(logs),
            "transitions": len(data),
            "trajectories": len(data.starts),
            "actions": [str(name) for name in logs._rows.actions],
            "action_shares": total(data.weight, data.action, data.actions) / len(data),
            "notes": logs._notes,
        },
    }


@cache
def versions() -> dict[str, str]:
    found = {}
    for name in ("torchope", "torch", "lightning", "numpy"):
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            found[name] = "not installed"
    return found


def _difference(fitted: Fitted, first: Assessed, second: Assessed) -> Entry:
    value = first.entry["estimate"] - second.entry["estimate"]
    rivals = [one - other for one, other in zip(first.rivals, second.rivals, strict=True)]
    low, high = spanning(value, first.errors - second.errors, first.slack + second.slack, rivals)
    reversing = None
    if first.stakes is not None:
        stakes = first.stakes if second.stakes is None else first.stakes - second.stakes
        reversing = sensitivity.reversing_error(value, *fitted.slopes(stakes))
    return {
        "first": first.entry["name"],
        "second": second.entry["name"],
        "estimate": value,
        "interval": [low, high],
        "distinguishable": low > 0 or high < 0,
        "reversing_error": reversing,
    }


def _confounder(fitted: Fitted) -> Entry:
    posterior, rows, learned = fitted.posterior, fitted.sample, fitted.confounder.learned
    data, belief, prior = fitted.data.take(rows), posterior.full[rows], posterior.prior
    continuous = posterior.graded
    values = posterior.basis[:, 1:2] if continuous else posterior.basis
    spread = (prior @ (values - prior @ values).square()).sum()
    certainty = float(((belief @ values).var(0).sum() / spread.clamp_min(1e-12)).clamp(max=1))
    names = [str(name) for name in fitted.confounder.levels or [f"level {k + 1}" for k in range(len(prior))]]
    belief = posterior.signed[rows] * data.weight[:, None]
    if continuous:
        names, bands = (
            ["low", "middle", "high"],
            torch.bucketize(values[:, 0].contiguous(), prior.new_tensor([-0.5, 0.5])),
        )
        belief = total(belief.T, bands, 3).T
    mass, labels = belief.sum(0).clamp_min(1e-12), fitted.logs._rows.confounder
    return {
        "kind": "continuous" if continuous else "discrete",
        "levels": names,
        "prior": mass / mass.sum(),
        "action_shares": (total(belief, data.action, data.actions) / mass).T.clamp(0, 1),
        "mean_reward": (data.reward * data.outcome_weight)
        @ belief
        / (data.outcome_weight @ belief).clamp_min(1e-12),
        "form": learned and in_words(learned, posterior, fitted.logs._rows.actions),
        "links": list(learned.form.links) if learned else [],
        "certainty": certainty,
        "views": fitted.confounder.findings.proxies,
        "labeled_share": 0.0 if labels is None else float(np.mean(~np.isnan(labels))),
        "notes": _notes(fitted, learned.network.plan) if learned else [],
    }


def _notes(fitted: Fitted, plan: Plan) -> list[str]:
    rows, notes = fitted.logs._rows, []
    used = {proxy.column for proxy in plan.proxies if proxy.source == "proxy"}
    if unused := [column.name for index, column in enumerate(rows.proxy_columns) if index not in used]:
        notes.append(f"Left out as constant, or as a copy of another column: {', '.join(unused)}.")
    if not rows.discrete:
        names = [*(column.name for column in rows.state_columns), "step"]
        moved = [names[own.column] for own in plan.next_state if own.source == "next"]
        notes.append(f"State columns whose next value tells of it: {', '.join(moved) or 'none'}.")
    if plan.sparse:
        notes.append("The logs are too sparse to model next states, so it is read from proxies and labels.")
    return notes
