"""The identified set, where the proxies are the only emission of U beside the rest of the row.

Write a(u) for the belief from the rest of a row, and b(u) for the likelihood of its proxies. For any matrix G
whose rows sum to 1, the pair a G and G⁻¹ b explains the logs exactly as a and b do. It is another model, of
other levels, as long as no chance in it is negative. Such chances are cut to zero, which costs likelihood,
and the set's extremes are the furthest G in many directions that cost no more than noise would.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchope.features.grouping import group, total
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.columns.observed import Observed
from torchope.latent.form import Form
from torchope.latent.known import with_behaviour
from torchope.latent.learned import Learned
from torchope.latent.likelihood import log_emissions, log_joint
from torchope.latent.posterior import Posterior

SAMPLE, MOST_DIRECTIONS = 50_000, 14
LEAST_CHANCE = 1e-4
FURTHEST = 2.0  # the rate at which one level's rows may pass to others

Mixing = list[list[float]]


def can_be_remixed(form: Form) -> bool:
    return not (form.continuous or form.chained or "proxies_sway" in form)


@dataclass(frozen=True, eq=False)
class Factors:
    rest: Tensor  # [n, K]: a
    proxies: Tensor  # [n, K]: b, over the chance of the proxies
    share: Tensor  # [n]: of the weight

    @classmethod
    @torch.no_grad()
    def of(cls, model: Learned, rows: Observed) -> "Factors":
        rest, proxies = [], []
        for part in map(rows.take, rows.pieces()):
            emissions = log_emissions(model.network(part), part)
            prior = emissions["prior"][0].double()
            anchor = sum(emissions.get("proxy", []), torch.zeros_like(prior))
            rest.append(log_joint(emissions, ("proxy",)).double().softmax(0).T)
            proxies.append((anchor - (anchor + prior).logsumexp(0)).exp().T)
        return cls(torch.cat(rest), torch.cat(proxies), rows["count"].double() / rows["count"].sum())

    def pooled(self) -> "Factors":
        index, first = group(*self.rest.T, *self.proxies.T)
        return Factors(self.rest[first], self.proxies[first], total(self.share, index, len(first)))

    def joint(self, mixing: Tensor) -> Tensor:
        """a G times G⁻¹ b, each cut at zero and scaled back to a distribution, [n, K]."""
        rest = (self.rest @ mixing).clamp_min(1e-9)
        signed = self.proxies @ mixing.inverse().T
        proxies = signed.clamp_min(LEAST_CHANCE)
        return rest / rest.sum(1, keepdim=True) * proxies / (1 + self.share @ (proxies - signed))

    def fit(self, mixing: Tensor) -> Tensor:
        """The log likelihood a row, up to a constant."""
        return self.share @ self.joint(mixing).sum(1).log()


def extreme_mixings(model: Learned, sample: Tensor) -> list[Mixing]:
    if not can_be_remixed(model.form):
        return []
    rows = model.rows.take(sample[:SAMPLE])
    factors = Factors.of(model, rows).pooled()
    allowed = _noise(model, factors) / len(rows)
    return [furthest(factors, way, allowed).tolist() for way in _directions(model.form.levels)]


def _noise(model: Learned, factors: Factors) -> float:
    """The log likelihood that the true G may lose, 19 times in 20.

    At worst every free chance is truly zero. Noise then makes half of them negative, and each costs χ² / 2.
    """
    levels = model.form.levels
    terms = [term for head, term in model.network.every_term if head in ("action", "next_state", "reward")]
    gains = [term.gain.expand_as(term.weight).unflatten(1, (levels, -1)) for term in terms]
    weights = sum(int((gain[:, 1:] > 0).sum()) for gain in gains)
    free = min(weights, (levels - 1) * len(group(*factors.rest.T)[1])) + levels * (levels - 1)
    return (free / 2 + 1.645 * (1.25 * free) ** 0.5) / 2


def _directions(levels: int) -> list[Tensor]:
    """Whether to blend each level into each other, or part them: all alike, then but for one level's."""
    each = torch.eye(levels, dtype=torch.float64)
    ways = [1 - each, *((1 - each) * (1 - 2 * line) for one in each for line in (one, one[:, None]))]
    distinct = {tuple((side * way).flatten().tolist()): side * way for way in ways for side in (-1, 1)}
    return list(distinct.values())[:MOST_DIRECTIONS]


def furthest(factors: Factors, way: Tensor, allowed: float) -> Tensor:
    """The G = exp(rates) that goes furthest along `way`, [K, K], and loses at most `allowed` a row."""
    each = torch.eye(len(way)).to(factors.rest)
    best, apart = factors.fit(each), each == 0
    goal, size = way[apart.cpu()].numpy(), allowed**0.5

    def mixing(flat: Tensor) -> Tensor:
        rates = torch.zeros_like(each).masked_scatter(apart, flat)
        return torch.linalg.matrix_exp(rates - rates.sum(1).diag())

    def room(flat: Tensor) -> Tensor:
        """The root of the loss grows about evenly with the distance, which suits the solver."""
        return 2**0.5 * size - ((best - factors.fit(mixing(flat))).clamp_min(-allowed / 2) + allowed).sqrt()

    def slope(flat: np.ndarray) -> np.ndarray:
        with torch.enable_grad():
            point = each.new_tensor(flat).requires_grad_()
            return torch.autograd.grad(room(point), point)[0].cpu().numpy()

    found = minimize(
        lambda flat: (-0.1 * goal @ flat, -0.1 * goal),
        0 * goal,
        jac=True,
        method="SLSQP",
        bounds=[(-FURTHEST / len(way), FURTHEST / len(way))] * len(goal),
        constraints={"type": "ineq", "fun": lambda flat: float(room(each.new_tensor(flat))), "jac": slope},
        options={"maxiter": 40, "ftol": 1e-4},
    )
    flat = each.new_tensor(found.x).nan_to_num()
    while room(flat) < -0.01 * size:
        flat = 0.97 * flat
    return mixing(flat)


def identified_set(
    model: Learned, posterior: Posterior, features: Representation, mixings: list[Mixing]
) -> Iterator[Posterior]:
    """The extremes of the set around `posterior`, one at a time."""
    if not mixings:
        return
    rows, index = model.rows.pooled
    factors = Factors.of(model, rows)
    for mixing in map(posterior.prior.new_tensor, mixings):
        joint = factors.joint(mixing)
        other = with_behaviour((joint / joint.sum(1, keepdim=True))[index], model.data, features, model.seed)
        signed = _uncut(other.full, posterior.signed @ mixing, model.data)
        yield replace(other, signed=signed, follows_state=posterior.follows_state)


def _uncut(full: Tensor, signed: Tensor, data: Transitions) -> Tensor:
    """Cutting blurs q, and `signed` does not. But in a cell with less mass than noise, it is only noise."""
    if not data.discrete:
        return signed
    cell, first = group(data.state, data.action)
    mass, noise = total(full, cell, len(first)), total((signed - full).square(), cell, len(first))
    return full.lerp(signed, (mass**2 / (mass**2 + noise).clamp_min(1e-300))[cell])
