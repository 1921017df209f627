"""Checkpoints of earlier formats, rewritten in today's."""

from typing import Any

import torch
from torch import Tensor


def migrated(contents: dict[str, Any]) -> dict[str, Any]:
    for migration in (from_format_1, from_format_2)[contents["format"] - 1 :]:
        contents = migration(contents)
    return contents


def from_format_2(contents: dict[str, Any]) -> dict[str, Any]:
    """It was fitted to the rows that end or show their next state, and its weights are laid out by those."""
    return contents | {"complete_rows": True}


def from_format_1(contents: dict[str, Any]) -> dict[str, Any]:
    """Its latent model is today's with at most one link, and the weights have the same names."""
    plan = dict(contents["plan"] or {})
    if plan:
        links = ["reward_follows_move"] * (plan.pop("linked") and bool(plan["reward"]))
        form = {"continuous": plan.pop("continuous"), "levels": plan.pop("levels"), "links": links}
        plan |= {"form": form, "copied": []}
    graded = bool(plan) and plan["form"]["continuous"]
    networks = [{"plan": plan, "weights": _rescaled(own) if graded else own} for own in contents["networks"]]
    return contents | {"networks": networks, "timed": False}


def _rescaled(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """The quadratic part of a graded confounder's sway in each state was stored in smaller units."""
    units = torch.tensor([1, 1, 0.01 / 0.3, 0])[:, None]
    local = [name for name in weights if name.startswith("heads.action.") and name != "heads.action.0.weight"]
    return weights | {name: (weights[name].unflatten(1, (4, -1)) * units).flatten(1) for name in local}
