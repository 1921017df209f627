"""The two-phase estimate's posterior: augmented inverse weighting (Robins, Rotnitzky and Zhao, 1994).

With L = 1 on a labelled row, p the chance of that, and q a posterior that has not seen the labels,

    q̃ = q + (L / p) · (the one-hot label − q)

is unbiased for the one-hot U whatever q is. It is signed, so it serves in the score. The values, d and π_b
are fitted to the labelled rows, weighted by 1 / p up to a cap, and q speaks for the weight that the cap cuts.
Without it, a few heavy labels would bend them all alike, and the product of their errors would be a bias.

The weights behind q have seen the labels, which matters only if those are not many more than the weights.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchope.features.encoding import soften, standardised
from torchope.features.folds import Clusters
from torchope.features.grouping import effective_rows, total
from torchope.features.kernels import PIECE
from torchope.features.regressions import minimise
from torchope.features.representation import Representation, contrasts, outer
from torchope.features.transitions import Transitions
from torchope.latent.columns.summaries import state_terms
from torchope.latent.hotelling import hotelling
from torchope.latent.labels.calibration import calibrated
from torchope.latent.labels.picking import logged, picking_chance, sampled, shown
from torchope.latent.learned import Learned
from torchope.latent.posterior import Posterior, expectation
from torchope.latent.search.remedies import OF_LEVELS, OF_STATE
from torchope.latent.search.score_tests import rejections

LEAST_LABELS = 30
MODEL_SHARE = 0.03  # the least that q has, of the weight from which the values are fitted
HEAVIEST = 0.2  # there a label stands for at most so many rows, times the root of the number of labels
SHARED, LOCAL = 3.0, 0.5  # prior standard deviations of what the labels add to the logits of π_b
TILTS, IMAGINED_PAIRS = 10, 20


@dataclass(frozen=True, eq=False)
class TwoPhase:
    posterior: Posterior
    # That labels would stray as far from the model's beliefs, if those were right. 0 if it is refuted.
    chance: float
    belief: Tensor  # [n, K]: q
    picked: Tensor  # [n]: L
    picking: Tensor  # [n]: p

    def unseen_error(self, stakes: Tensor) -> float:
        """The standard error that q expects of the labels, beyond what those drawn show, in quadrature.

        Given the logs, a row's score varies by (1 / p − 1) Var_q(stakes). Most of that may lie in a few
        surprising labels, and without them the estimate is off and seems sure, both at once.
        """
        mean = expectation(self.belief, stakes)
        expected = (expectation(self.belief, stakes.square()) - mean.square()) @ (1 / self.picking - 1)
        drawn = (expectation(self.posterior.signed, stakes) - mean).square() @ (1 - self.picking)
        return float((expected - drawn).clamp_min(0).sqrt()) / len(stakes)

    def unseen_loadings(self, gradient: Tensor, rows: Tensor) -> Tensor:
        """That error, shared out over the labels of some rows, so that it cancels between near policies."""
        belief, sample = self.belief[rows], gradient[rows]
        spread = (sample - expectation(belief, sample)[:, None]) * (
            belief * (1 / self.picking[rows, None] - 1)
        ).sqrt()
        return spread * (self.unseen_error(gradient) / spread.norm().clamp_min(1e-300))

    def effective_labels(self, weights: Tensor) -> float:
        """What the labelled rows are worth under d ρ: as drawn, or as expected if p leaves out heavy rows."""
        weights = weights / self.posterior.full.sum(1)
        expected = weights.sum().square() / (weights.square() / self.picking).sum().clamp_min(1e-300)
        return min(effective_rows(weights * self.picked / self.picking), float(expected))


def two_phase(model: Learned, features: Representation) -> TwoPhase | None:
    """None if the labels are too few to say anything, or leave nothing to the model."""
    if not model.network.plan.labelled:
        return None
    data, label = model.data, model.rows["label"].long()
    if model.form.trait:
        label = _whole_trajectories(label, data)
    picked = label >= 0
    if picked.all() or picked.sum() < LEAST_LABELS:
        return None
    modelled = model.posterior(unseen=("label",))
    codes = model.network.codes
    terms = shown(model.network.plan, data, features, modelled.full.float() @ codes)
    stretch = Clusters.stretches(data).of_row
    chance = picking_chance(terms, logged(data, features), picked, stretch)
    known = torch.nn.functional.one_hot(label.clamp_min(0), len(modelled.prior)).double()
    weight = (picked / chance)[:, None]
    belief = calibrated(modelled.full, modelled.basis, _telling(terms, data, features), label, stretch)
    signed = belief + weight * (known - belief)
    heaviest = HEAVIEST * picked.sum().sqrt()
    full = belief.lerp(weight * known, (heaviest * chance).clamp_max(1 - MODEL_SHARE)[:, None])
    behaviour = _behaviour(data, features, modelled, full, picked)
    found = replace(
        modelled, behaviour=behaviour, signed=signed, follows_state=True, propensity=None, follows_moves=False
    )
    if modelled.succession is not None:
        found = _with_pairs(found, data, known, picked, chance)
    strays = ((known - modelled.full) * data.weight[:, None])[picked].float() @ codes
    strays = outer(strays, torch.nn.functional.pad(terms[picked], (1, 0), value=1.0))
    stretch = Clusters.stretches(data).among(picked)
    (verdict,) = hotelling([strays], stretch)
    found = replace(found, prior=data.mean(full) / data.mean(full).sum(), full=full)
    return TwoPhase(found, 0.0 if _refuted(model, features) else verdict.chance, belief, picked, chance)


def _telling(terms: Tensor, data: Transitions, features: Representation) -> Tensor:
    """With what π_b and the values are fitted to: the reward and the next state, by the action and state."""
    states = state_terms(data, features)
    following = state_terms(replace(data, state=data.next_state), features)
    outcomes = torch.cat([soften(standardised(data.reward))[:, None].to(following), following], 1)
    givens = torch.cat([contrasts(data.actions).to(states)[data.action], states[:, :1]], 1)
    return torch.cat(
        [terms, standardised(torch.cat([outcomes, outer(givens, outcomes[:, :2])], 1).float())], 1
    )


def _refuted(model: Learned, features: Representation) -> bool:
    """Whether rows hold more than the levels explain. All rows can show a fault that few labels cannot.

    The search's findings would not serve: a checkpoint of format 1 has none.
    """
    rows = torch.arange(len(model.data), device=model.data.row.device)
    return any(rejection.name in OF_LEVELS + OF_STATE for rejection in rejections(model, features, rows))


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
    rows, following = (picked & picked.roll(-1) & followed).nonzero()[:, 0], chance.roll(-1)
    # Labels may come in runs.
    following = (following * len(rows) / (following * picked * followed).sum().clamp_min(1e-9)).clamp(1e-9, 1)
    level, signed = known[rows].argmax(1), posterior.succession.clone()
    share = 1 / ((chance * following)[rows] * posterior.signed[rows, level])
    signed[rows, level] += share[:, None] * (known[rows + 1] - signed[rows, level])
    wanted = torch.einsum("nu,nuv->uv", posterior.signed, signed).clamp_min(0)
    level = known[picked].argmax(1)
    weight = 1 / chance[picked, None]
    steps = posterior.succession[picked.nonzero()[:, 0], level]
    tilt = torch.ones_like(wanted)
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
    data: Transitions, features: Representation, modelled: Posterior, full: Tensor, picked: Tensor
) -> Tensor:
    """The model's π_b, with the change to its logits that the beliefs `full` ask for."""
    rows, count = sampled(picked)
    mass = full[rows] * (count * data.weight[rows])[:, None]
    # The evidence against the prior is that of the labels, however many rows they speak for.
    mass = (mass * (picked[rows].sum() / mass.sum())).float()
    state, place = data.state[rows].unique(return_inverse=True)
    taken = total(mass, place * data.actions + data.action[rows], len(state) * data.actions)
    taken, basis = taken.view(len(state), data.actions, -1).mT, modelled.basis.float()
    logits = modelled.behaviour.clamp_min(1e-6).log().float()
    shared = basis.new_zeros(basis.shape[1] * data.actions, requires_grad=True)
    local = basis.new_zeros(features.width, len(shared), requires_grad=True)

    def changed(state: Tensor, by_state: Tensor) -> Tensor:
        return logits[state] + basis @ (shared + by_state).view(len(state), -1, data.actions)

    linear = features.linear(state)

    def loss() -> Tensor:
        penalty = 0.5 * ((shared / SHARED).square().sum() + (local / LOCAL).square().sum())
        return penalty - (taken * changed(state, linear(local)).log_softmax(2)).sum()

    minimise(loss, shared, local)
    with torch.no_grad():
        states = torch.arange(len(logits), device=rows.device).split(PIECE)
        return torch.cat([changed(part, features.linear(part)(local)).double().softmax(2) for part in states])
