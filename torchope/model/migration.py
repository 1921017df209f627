"""Checkpoints of earlier formats, rewritten in today's."""

from typing import Any

import torch
from torch import Tensor

from torchope.model.proximal import BESIDE


def migrated(contents: dict[str, Any]) -> dict[str, Any]:
    for migration in (from_format_1, from_format_2)[contents["format"] - 1 :]:
        contents = migration(contents)
    return contents


def from_format_2(contents: dict[str, Any]) -> dict[str, Any]:
    """It was fitted to the rows that end or show their next state, and its weights are laid out by those."""
    networks = [_renamed(stored["plan"], stored["weights"]) for stored in contents["networks"]]
    findings = _with_keys(contents["findings"], {"views": "proxies", "doubt": "warning"})
    # It knew nothing of history or of the bridge, and its answers stay as they were.
    plain = {
        "settings": contents["settings"] | {"history": "none"},
        "history": [],
        "forgotten": [],
        "bridge_use": BESIDE,
    }
    return contents | plain | {"complete_rows": True, "networks": networks, "findings": findings}


def from_format_1(contents: dict[str, Any]) -> dict[str, Any]:
    """Its latent model is today's with at most one link, and the weights have the same names."""
    plan = dict(contents["plan"] or {})
    if plan:
        links = ["reward_follows_move"] * (plan.pop("linked") and bool(plan["reward"]))
        form = {"continuous": plan.pop("continuous"), "levels": plan.pop("levels"), "links": links}
        plan |= {"form": form, "copied": []}
    graded = bool(plan) and plan["form"]["continuous"]
    networks = [
        {"plan": plan, "weights": _rescaled(weights) if graded else weights}
        for weights in contents["networks"]
    ]
    return contents | {"networks": networks, "timed": False}


def _renamed(plan: dict[str, Any], weights: dict[str, Tensor]) -> dict[str, Any]:
    plan = _with_keys(plan, {"onward": "next_state"})
    plan["form"] = _with_keys(plan["form"], {"calm": "negative_control"})
    names = {name: name.replace("heads.onward", "heads.next_state") for name in weights}
    return {"plan": plan, "weights": _with_keys(weights, names)}


def _with_keys(stored: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {names.get(name, name): value for name, value in stored.items()}


def _rescaled(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """The quadratic part of a graded confounder's sway in each state was stored in smaller units."""
    units = torch.tensor([1, 1, 0.01 / 0.3, 0])[:, None]
    local = [name for name in weights if name.startswith("heads.action.") and name != "heads.action.0.weight"]
    return weights | {name: (weights[name].unflatten(1, (4, -1)) * units).flatten(1) for name in local}
