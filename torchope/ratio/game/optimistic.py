"""Optimistic Adam (Daskalakis et al. 2018): with u Adam's step, θ ← θ − 2uₜ + uₜ₋₁."""

from collections.abc import Callable
from typing import Any

import torch

BETAS = (0.5, 0.9)


class OptimisticAdam(torch.optim.Optimizer):
    def __init__(self, groups: list[dict[str, Any]]) -> None:
        super().__init__(groups, {"steps": 0})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                self._update(group)
        return loss

    def _update(self, group: dict[str, Any]) -> None:
        # One flat vector for a group costs a few operations, however many tensors it has.
        parameters, (first, second) = group["params"], BETAS
        gradient = torch.cat(
            [(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in parameters]
        )
        state = self.state[parameters[0]]
        if not state:
            state |= {name: torch.zeros_like(gradient) for name in ("mean", "square", "previous")}
        group["steps"] += 1
        mean, square = (
            state["mean"].lerp_(gradient, 1 - first),
            state["square"].lerp_(gradient**2, 1 - second),
        )
        update = (
            mean / (1 - first ** group["steps"]) / ((square / (1 - second ** group["steps"])).sqrt() + 1e-8)
        )
        change, state["previous"] = 2 * update - state["previous"], update
        for parameter, step in zip(parameters, change.split([p.numel() for p in parameters]), strict=True):
            parameter.sub_(step.view_as(parameter), alpha=group["lr"])
