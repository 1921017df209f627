"""The posterior that the labels vouch for.

With L = 1 on a labelled row, p the chance of that, and q a posterior that has not seen the labels,

    q̃ = q + (L / p) · (the one-hot label − q)

is unbiased for the one-hot U whatever q is. It is signed, so it serves in the score. The values and π_b are
fitted to the labelled rows, weighted by 1 / p, and lean on the model only where those are few.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchope.features.grouping import subsample, total
from torchope.features.kernels import PIECE, Features, GaussianFeatures
from torchope.features.transitions import Transitions
from torchope.latent.columns.summaries import outer
from torchope.latent.hotelling import hotelling
from torchope.latent.labels.picking import picking_chance, shown
from torchope.latent.learned import Learned
from torchope.latent.posterior import Posterior
from torchope.latent.search.remedies import OF_LEVELS, OF_STATE
from torchope.latent.search.residuals import signs

LEAST_LABELS = 30
MODEL_SHARE = 0.03  # of the weight from which the values are fitted
SHARED, LOCAL = 3.0, 0.5  # prior standard deviations of what the labels add to the logits of π_b
SAMPLE = 30_000
TILTS, IMAGINED_PAIRS = 10, 20


@dataclass(frozen=True, eq=False)
class Vouched:
    posterior: Posterior
    # That labels would stray as far from the model's beliefs, if those were right. 0 if it is refuted.
    chance: float


def vouched(model: Learned, features: Features) -> Vouched | None:
    """None if the labels are too few to say anything, or leave nothing to the model."""
    if not model.network.plan.labelled:
        return None
    data, label = model.data, model.rows["label"].long()
    if model.form.trait:
        label = _whole_trajectories(label, data)
    picked = label >= 0
    if picked.all() or picked.sum() < LEAST_LABELS:
        return None
    own = model.posterior(unseen=("label",))
    codes = model.network.basis[:, 1 : 2 if own.graded else 4]
    terms = shown(model.network.plan, data, features, own.full.float() @ codes)
    chance = picking_chance(terms, picked, data.stretches)
    known = torch.nn.functional.one_hot(label.clamp_min(0), len(own.prior)).double()
    weight = (picked / chance)[:, None]
    signed = own.full + weight * (known - own.full)
    behaviour = _behaviour(data, features, own, label, weight[:, 0] * data.weight, model.seed)
    found = replace(
        own, behaviour=behaviour, signed=signed, follows_state=True, propensity=None, follows_moves=False
    )
    if own.succession is not None:
        found = _with_pairs(found, data, known, picked, chance)
    full = (weight * known).lerp(own.full, MODEL_SHARE)
    strays = ((known - own.full) * data.weight[:, None])[picked].float() @ codes
    strays = outer(strays, torch.nn.functional.pad(terms[picked], (1, 0), value=1.0))
    stretch = data.stretches[picked].unique_consecutive(return_inverse=True)[1]
    (verdict,) = hotelling([strays], stretch)
    found = replace(found, prior=data.mean(full) / data.mean(full).sum(), full=full)
    return Vouched(found, 0.0 if _refuted(model, features) else verdict.chance)


def _refuted(model: Learned, features: Features) -> bool:
    """Whether rows hold more than the levels explain. All rows can show a fault that few labels cannot.

    The search's findings would not serve: a checkpoint of format 1 has none.
    """
    rows = torch.arange(len(model.data), device=model.data.row.device)
    return any(sign.name in OF_LEVELS + OF_STATE for sign in signs(model, features, rows))


def _whole_trajectories(label: Tensor, data: Transitions) -> Tensor:
    latest = label.new_full((len(data.starts),), -1).scatter_reduce(0, data.trajectory, label, "amax")
    return latest[data.trajectory]


def _with_pairs(
    posterior: Posterior, data: Transitions, known: Tensor, picked: Tensor, chance: Tensor
) -> Posterior:
    """ξ corrected on the steps with both ends labelled.

    Those are too few to fit values to, so the values get the model's ξ, tilted to the corrected totals.
    """
    assert posterior.succession is not None
    followed = data.follows.roll(-1)
    rows, onward = (picked & picked.roll(-1) & followed).nonzero()[:, 0], chance.roll(-1)
    # Labels may come in runs.
    onward = (onward * len(rows) / (onward * picked * followed).sum().clamp_min(1e-9)).clamp(1e-9, 1)
    level, signed = known[rows].argmax(1), posterior.succession.clone()
    share = 1 / ((chance * onward)[rows] * posterior.signed[rows, level])
    signed[rows, level] += share[:, None] * (known[rows + 1] - signed[rows, level])
    wanted = torch.einsum("nu,nuv->uv", posterior.signed, signed).clamp_min(0)
    level, weight = known[picked].argmax(1), 1 / chance[picked, None]
    steps, tilt = posterior.succession[picked.nonzero()[:, 0], level], torch.ones_like(wanted)
    imagined = IMAGINED_PAIRS / chance.mean()
    for _ in range(TILTS):
        tilted = steps * tilt[level]
        tilt *= (wanted + imagined) / (
            total(weight * tilted / tilted.sum(1, keepdim=True), level, len(tilt)) + imagined
        )
    succession = posterior.succession * tilt
    return replace(
        posterior, succession=succession / succession.sum(2, keepdim=True), signed_succession=signed
    )


def _behaviour(
    data: Transitions, features: Features, own: Posterior, label: Tensor, weight: Tensor, seed: int
) -> Tensor:
    """The model's π_b, with the change to its logits that the labelled rows ask for."""
    rows = (label >= 0).nonzero()[:, 0]
    rows = rows[subsample(len(rows), SAMPLE, seed, rows.device)]
    state, level, basis = data.state[rows], label[rows], own.basis.float()
    logits, weight = own.behaviour.clamp_min(1e-6).log().float(), (weight[rows] / weight[rows].mean()).float()
    shared = basis.new_zeros(basis.shape[1] * data.actions, requires_grad=True)
    local = basis.new_zeros(features.width, len(shared), requires_grad=True)

    def change(state: Tensor, design: Tensor | None = None) -> Tensor:
        if isinstance(features, GaussianFeatures):
            own = (features(state).float() if design is None else design) @ local
        else:
            own = local.index_select(0, state)
        return (shared + own).view(len(state), -1, data.actions)

    design = features(state).float() if isinstance(features, GaussianFeatures) else None
    optimiser = torch.optim.LBFGS(
        [shared, local], max_iter=60, tolerance_change=1e-2, line_search_fn="strong_wolfe"
    )

    def loss() -> Tensor:
        optimiser.zero_grad()
        taken = logits[state, level] + (basis[level, :, None] * change(state, design)).sum(1)
        misses = torch.nn.functional.cross_entropy(taken, data.action[rows], reduction="none")
        value = misses @ weight + 0.5 * ((shared / SHARED).square().sum() + (local / LOCAL).square().sum())
        value.backward()
        return value

    with torch.enable_grad():
        optimiser.step(loss)
    with torch.no_grad():
        states = torch.arange(len(logits), device=rows.device).split(PIECE)
        return torch.cat([(logits[part] + basis @ change(part)).double().softmax(2) for part in states])
