"""Training the latent network by marginal likelihood."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchope.latent.columns.observed import Observed
from torchope.latent.likelihood import infer, log_emissions, log_joint, negative_log_likelihood
from torchope.latent.network import LatentNetwork
from torchope.training.steps import Steps

GUIDED_SHARE = 0.15
WHOLE_BATCH = 8_192  # rows times levels
TABLE_STEPS, TRUNK_STEPS = 400, (320, 600)  # a trunk's are for two levels, and for more
TABLE_RATE, TRUNK_RATE = 0.1, 9e-3


@dataclass(frozen=True, eq=False)
class Lessons:
    rows: Observed
    training: Tensor  # places in `rows`, one for each logged row that is trained on, in order
    held_out: Observed | None = None  # by which to stop
    guided: Tensor | None = None  # places in `rows` of a sample of the logs, in order
    guide: Tensor | None = None  # [K, sample]: the first guess at their levels
    rough: bool = False


@torch.no_grad()
def log_likelihoods(network: LatentNetwork, rows: Observed) -> Tensor:
    """Of each row, given those before it, times its weight."""
    found = []
    for part in map(rows.take, rows.pieces()):
        natural = network(part)
        found.append(infer(log_joint(log_emissions(natural, part)), natural.get("steps"))[2])
    return torch.cat(found) * rows["weight"]


def make_one_batch(rows: Observed, network: LatentNetwork) -> bool:
    """Whether every step of a table's training can afford all these rows."""
    few = len(rows) * len(network.basis) <= WHOLE_BATCH
    return few and network.trunk is None and not network.plan.form.chained


def usual_steps(network: LatentNetwork, rows: int, cold: bool) -> int:
    """Levels that lie close together part slowly, and more rows resolve smaller errors."""
    form = network.plan.form
    steps = TABLE_STEPS if network.trunk is None else TRUNK_STEPS[not form.binary]
    most = 2.5 if cold else 1.5
    parting = 1.5 if form.continuous else min(most, form.levels / 2)
    if parting > 1 and not network.plan.anchored:
        parting *= 2
    return int(steps * min(8, parting * max(1, rows / 100_000) ** 0.5))


def _batch(network: LatentNetwork, rough: bool) -> int:
    """A step costs by its rows times its levels, and a trial need only be roughly right."""
    form = network.plan.form
    if network.trunk is not None:
        return 1_024 if form.binary else 512
    rows = 1_024 if form.continuous else 2_048
    return rows // 2 if rough and not form.binary else rows


class LatentModule(Steps):
    """The latent model as a Lightning module."""

    best_score: Tensor

    def __init__(self, network: LatentNetwork, lessons: Lessons, steps: int, seed: int) -> None:
        super().__init__(network, steps, seed)
        self.network: LatentNetwork
        self.lessons, self.deep = lessons, network.trunk is not None
        self.batch, self.window = _batch(network, lessons.rough), network.transitions.window
        self.whole = None
        if make_one_batch(lessons.rows, network):
            count = torch.bincount(lessons.training, minlength=len(lessons.rows)) * lessons.rows["weight"]
            self.whole = replace(lessons.rows, columns=lessons.rows.columns | {"count": count})
        self.register_buffer("best_score", torch.tensor(-math.inf))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups: dict[float, list[Tensor]] = {}
        for parameter in self.network.parameters():
            # A lone row of weights can move fast even beside a trunk.
            rate = 5 * TRUNK_RATE if len(parameter) == 1 else TRUNK_RATE
            groups.setdefault(rate if self.deep else TABLE_RATE, []).append(parameter)
        settings = [{"params": group, "lr": rate, "peak": rate} for rate, group in groups.items()]
        return torch.optim.Adam(settings, betas=(0.9, 0.99), fused=True)

    def rate_share(self, step: int) -> float:
        return min(1.0, (step + 1) / 10, (1.6 * (1 - step / self.steps)) ** 2)

    def loss(self, step: int) -> Tensor:
        lessons, guide = self.lessons, None
        if lessons.guide is not None and lessons.guided is not None and step < GUIDED_SHARE * self.steps:
            chosen = self._windows(len(lessons.guided), step)
            rows, guide = lessons.rows.take(lessons.guided[chosen]), lessons.guide[:, chosen]
        elif self.whole is not None:
            rows = self.whole.take(self.shard)
        else:
            rows = lessons.rows.take(lessons.training[self._windows(len(lessons.training), step)])
        if self.whole is not None and guide is None:
            weight = rows["count"] * (self.processes / len(lessons.training))
        else:
            weight = rows["weight"] * (self.processes / self.batch)
        natural = self.network(rows)
        fit = negative_log_likelihood(
            log_joint(log_emissions(natural, rows)), weight, guide, natural.get("steps")
        )
        self.latest = {"log_likelihood": -fit.detach()}
        return fit + self.network.penalty() / len(lessons.training)

    def _windows(self, rows: int, step: int) -> Tensor:
        first = self.draw(rows, self.batch // self.window, step)
        return (first[:, None] + torch.arange(self.window, device=first.device)).flatten() % rows

    def review(self, step: int) -> dict[str, float]:
        if self.lessons.held_out is None:
            self.keep(self.network)
            return {}
        score = log_likelihoods(self.network, self.lessons.held_out).mean().float()
        if score > self.best_score or step <= GUIDED_SHARE * self.steps:
            self.best_score = score
            self.keep(self.network)
        return {"held_out_log_likelihood": float(score)}
