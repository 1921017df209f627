"""The emissions of a hidden Markov model with inputs: the likelihood of a row at each level u,

    p(u | …) · p(proxies | u, …) · 1{label = u} · π_b(a | s, u, …) · p(s' | s, a, u) · p(r | s, a, u, …)

A measurement is its location plus its scale times noise. The noise is a mixture of normals that all states
and levels share, so skew and lumps are explained without spending levels on them.
"""

import math
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchope.latent.chain import TINY, smooth
from torchope.latent.columns.observed import IMPOSSIBLE, Observed

COMPONENTS = 3
LEAST_LOG_SCALE = -4.0
EXPLORING = -3.0  # the logit of that share, before training

# By head: [K or 1, width, n or 1]. A part's head holds its logits, then locations, then log scales.
Natural = dict[str, Tensor]
Emissions = dict[str, list[Tensor]]


def log_emissions(natural: Natural, rows: Observed) -> Emissions:
    """Each factor of the likelihood, [K, n], by the part of the row that it belongs to.

    In a chain, the factor of the level itself has two levels, and is `natural["steps"]`.
    """
    level = torch.arange(len(natural["prior"]), device=rows["state"].device)[:, None]
    emissions, measured = {}, {}
    if "steps" not in natural:
        emissions["prior"] = [natural["prior"][:, 0].expand(-1, len(rows))]
    if "label" in rows.columns:
        emissions["label"] = [IMPOSSIBLE * ((rows["label"] >= 0) & (rows["label"] != level))]
    for part, (sizes, measurements) in rows.layout.items():
        *logits, location, log_scale = natural[part].split([*sizes, measurements, measurements], 1)
        if part == "action":
            emissions[part] = [_log_action(logits[0], natural, rows)]
        elif part == "next_state" and "successors" in rows.columns:
            emissions[part] = [_log_successor(logits[0], rows)]
        else:
            emissions[part] = [log_choice(one, rows[f"{part}.choices"][i]) for i, one in enumerate(logits)]
        if measurements:
            measured[part] = location, log_scale, natural[f"{part}_noise"], rows[f"{part}.values"]
    for part, densities in zip(measured, _log_densities(list(measured.values())), strict=True):
        emissions[part] += densities
    if "copies" in rows.columns:
        emissions["proxy"] = [
            one * ~copy for one, copy in zip(emissions["proxy"], rows["copies"], strict=True)
        ]
    return emissions


def _log_action(outputs: Tensor, natural: Natural, rows: Observed) -> Tensor:
    chosen = log_choice(rows.menu.logits(outputs), rows["action.choices"][0])
    if "action_noise" not in natural:
        return chosen
    return exploring(chosen, natural["action_noise"][:, 0], outputs.shape[1])


def _log_successor(logits: Tensor, rows: Observed) -> Tensor:
    """For an unseen next state, only a set that holds it is known, in bits. −1 is the set of all."""
    slots = torch.arange(logits.shape[1], device=logits.device)[:, None]
    logits = logits + IMPOSSIBLE * (slots >= rows["successors"])
    if "possible_choices" not in rows.columns:
        return log_choice(logits, rows["next_state.choices"][0])
    possible = rows["possible_choices"] >> slots & 1
    return (logits + IMPOSSIBLE * (1 - possible)).logsumexp(1) - logits.logsumexp(1)


def _log_densities(parts: list[tuple[Tensor, Tensor, Tensor, Tensor]]) -> list[tuple[Tensor, ...]]:
    """`log_density` of several parts in one pass: a batch costs by its operations, not their size."""
    if len(parts) < 2:
        return [log_density(*part).unbind(1) for part in parts]
    locations, log_scales, noises, values = zip(*parts, strict=True)
    location, log_scale = (
        torch.cat([part.expand(-1, -1, values[0].shape[1]) for part in side], 1)
        for side in (locations, log_scales)
    )
    noise = torch.cat([part.unflatten(1, (3 * COMPONENTS, -1)) for part in noises], 2).flatten(1, 2)
    densities = iter(log_density(location, log_scale, noise, torch.cat(values)).unbind(1))
    return [tuple(islice(densities, len(part))) for part in values]


def log_joint(emissions: Emissions, without: tuple[str, ...] = ()) -> Tensor:
    first, *rest = (one for part, factors in emissions.items() if part not in without for one in factors)
    return sum(rest, first)


def log_anchors(emissions: Emissions) -> Tensor:
    """The log likelihood of the proxies and the label, [K, n]."""
    factors = [*emissions.get("proxy", ()), *emissions.get("label", ())]
    return sum(factors, torch.zeros_like(emissions["action"][0]))


def log_choice(logits: Tensor, choice: Tensor) -> Tensor:
    """[K, C, n or 1] and [n] to [K, n]. A missing choice, −1, has probability 1."""
    table = logits.log_softmax(1).expand(-1, -1, len(choice))
    return table.gather(1, choice.clamp_min(0).long().expand(len(table), 1, -1))[:, 0] * (choice >= 0)


def exploring(log_chances: Tensor, noise: Tensor, actions: int) -> Tensor:
    """With a share of the actions drawn evenly, which keeps every propensity off zero."""
    logit = noise + EXPLORING
    return torch.logaddexp(log_chances, logit - math.log(actions)) - torch.nn.functional.softplus(logit)


def log_density(location: Tensor, log_scale: Tensor, noise: Tensor, values: Tensor) -> Tensor:
    """[K, D, n or 1] twice, [K or 1, 3 · COMPONENTS · D, n or 1] and [D, n] to [K, D, n]."""
    log_scale = log_scale.clamp_min(LEAST_LOG_SCALE)
    shock = ((values.nan_to_num() - location) * torch.exp(-log_scale))[:, None]
    weight, centre, log_width = noise.unflatten(1, (3, COMPONENTS, -1)).unbind(1)
    # The components start apart, or they would never part.
    centre = centre + torch.linspace(-0.6, 0.6, COMPONENTS, device=noise.device)[:, None, None]
    log_width = log_width.clamp_min(LEAST_LOG_SCALE)
    height = weight.log_softmax(1) - log_width - 0.5 * math.log(2 * math.pi)
    return (_Mixture.apply(shock, centre, torch.exp(-log_width), height) - log_scale) * ~values.isnan()


class _Mixture(torch.autograd.Function):
    """log Σ exp(height − ½ (narrowness · (shock − centre))²) over dimension 1.

    These are the likelihood's largest tensors, and autograd would make twice as many passes over them.
    """

    @staticmethod
    def forward(context: Any, shock: Tensor, centre: Tensor, narrowness: Tensor, height: Tensor) -> Tensor:
        distance = (shock - centre).mul_(narrowness)
        parts = torch.addcmul(height, distance, distance, value=-0.5)
        top = parts.amax(1, keepdim=True)
        whole = parts.sub_(top).exp_().sum(1, keepdim=True)
        context.save_for_backward(distance, narrowness, parts.div_(whole))
        return whole.log_().add_(top)[:, 0]

    @staticmethod
    @once_differentiable
    def backward(context: Any, slope: Tensor) -> tuple[Tensor, ...]:
        distance, narrowness, shares = context.saved_tensors
        of_height = shares * slope[:, None]
        pull = of_height * distance
        of_narrowness = (pull * distance).sum_to_size(narrowness.shape) / -narrowness
        of_centre = pull.mul_(narrowness)
        return -of_centre.sum(1, keepdim=True), of_centre, of_narrowness, of_height


@torch.no_grad()
def infer(joint: Tensor, steps: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor]:
    """q, [K, n]; in a chain ξ(u₋, u), [n, K, K]; and each row's log likelihood given those before it.

    `steps`, [n, K, K], is log p(u | u₋, …), or None if rows are independent and `joint` holds the prior.
    """
    joint = joint.double()
    if steps is None:
        return joint.softmax(0), None, joint.logsumexp(0)
    top = joint.amax(0)
    evidence = (joint - top).clamp_(min=math.log(TINY)).exp_()
    pairs, likelihood = smooth(steps.exp().double().mul_(evidence.T[:, None]))
    return pairs.sum(1).T, pairs, likelihood.log() + top


def negative_log_likelihood(
    joint: Tensor, count: Tensor, guide: Tensor | None = None, steps: Tensor | None = None
) -> Tensor:
    """Summed over the rows, with U summed out, or drawn from a `guide` [K, n]. `steps` is as in `infer`."""
    if steps is None:
        return -(joint.logsumexp(0) if guide is None else (guide * joint).sum(0)) @ count
    if guide is not None:
        pairs = guide.T.roll(1, 0)[:, :, None] * guide.T[:, None]
        return -((guide * joint).sum(0) + (pairs * steps).sum((1, 2))) @ count
    # Fisher's identity: the gradient is the posterior mean of the one with the levels known.
    level, smoothed, value = infer(joint, steps)
    assert smoothed is not None
    pairs = smoothed.to(steps).mul_(count.to(steps)[:, None, None])
    known = (level.to(joint) * joint).sum(0) @ count + (pairs * steps).sum()
    return -(value.to(joint) @ count + (known - known.detach()))
