"""What a result says of the logs and of the confounder, whatever the policy."""

from functools import cache
from importlib.metadata import PackageNotFoundError, version

import numpy as np
import torch

from torchope.features.grouping import total
from torchope.latent.columns.plan import Plan
from torchope.latent.search.words import found as in_words
from torchope.model.assessment import Entry
from torchope.model.balance import balance
from torchope.model.fitted import Fitted


def describe(fitted: Fitted) -> Entry:
    logs, data = fitted.logs, fitted.data
    return {
        "confounder": _confounder(fitted) if len(fitted.posterior.prior) > 1 else None,
        "balance": balance(fitted),
        "logs": {
            "source": logs._source,
            "rows": len(logs),
            "transitions": len(data),
            "trajectories": len(data.starts),
            "actions": [str(name) for name in logs._rows.modelled_actions()[1]],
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


def _confounder(fitted: Fitted) -> Entry:
    posterior, rows, learned = fitted.posterior, fitted.sample, fitted.confounder.learned
    data, marginals, prior = fitted.data.take(rows), posterior.full[rows], posterior.prior
    continuous = posterior.graded
    values = posterior.basis[:, 1:2] if continuous else posterior.basis
    spread = (prior @ (values - prior @ values).square()).sum()
    certainty = float(((marginals @ values).var(0).sum() / spread.clamp_min(1e-12)).clamp(max=1))
    names = [str(name) for name in fitted.confounder.levels or [f"level {k + 1}" for k in range(len(prior))]]
    marginals = posterior.signed[rows] * data.weight[:, None]
    if continuous:
        names, bands = (
            ["low", "middle", "high"],
            torch.bucketize(values[:, 0].contiguous(), prior.new_tensor([-0.5, 0.5])),
        )
        marginals = total(marginals.T, bands, 3).T
    mass, labels = marginals.sum(0).clamp_min(1e-12), fitted.logs._rows.confounder
    return {
        "kind": "continuous" if continuous else "discrete",
        "levels": names,
        "prior": mass / mass.sum(),
        "action_shares": (total(marginals, data.action, data.actions) / mass).T.clamp(0, 1),
        "mean_reward": (data.reward * data.outcome_weight)
        @ marginals
        / (data.outcome_weight @ marginals).clamp_min(1e-12),
        "form": learned and in_words(learned, posterior, fitted.logs._rows.modelled_actions()[1]),
        "links": list(learned.form.links) if learned else [],
        "certainty": certainty,
        "views": list(dict.fromkeys(fitted.confounder.findings.proxies)),
        "labeled_share": 0.0 if labels is None else float(np.mean(~np.isnan(labels))),
        "notes": _notes(fitted, learned.network.plan) if learned else [],
    }


def _notes(fitted: Fitted, plan: Plan) -> list[str]:
    rows, notes = fitted.logs._coded, []
    used = {proxy.column for proxy in plan.proxies if proxy.source == "proxy"}
    unread = [column.name for index, column in enumerate(rows.proxy_columns) if index not in used]
    if unused := [name for name in unread if name not in fitted.settings.outcome_proxies]:
        notes.append(f"Left out as constant, or as a copy of another column: {', '.join(unused)}.")
    if not rows.discrete:
        names = [*(column.name for column in rows.state_columns), *["step"] * (1 + len(fitted.data.added))]
        moved = [names[part.column] for part in plan.next_state if part.source == "next"]
        notes.append(f"State columns whose next value tells of it: {', '.join(moved) or 'none'}.")
    if plan.sparse:
        notes.append("The logs are too sparse to model next states, so it is read from proxies and labels.")
    return notes
