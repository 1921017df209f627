"""Checkpoints of earlier formats, rewritten in today's."""

from typing import Any


def from_format_1(contents: dict[str, Any]) -> dict[str, Any]:
    """Its latent model is today's with at most one link, and the weights have the same names."""
    plan = dict(contents["plan"] or {})
    if plan:
        links = ["reward_follows_move"] * (plan.pop("linked") and bool(plan["reward"]))
        form = {"continuous": plan.pop("continuous"), "levels": plan.pop("levels"), "links": links}
        plan |= {"form": form, "copied": []}
    networks = [{"plan": plan, "weights": weights} for weights in contents["networks"]]
    return contents | {"networks": networks, "timed": False}
