"""Training the latent network by marginal likelihood."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.latent.likelihood import log_joint, log_views, negative_log_likelihood
from torchope.latent.network import LatentNetwork
from torchope.latent.observed import Observed
from torchope.training.steps import Steps

GUIDED_SHARE = 0.15
WHOLE_BATCH = 4_096
TABLE_RATE, TRUNK_RATE = 0.1, 9e-3


@dataclass(frozen=True, eq=False)
class Lessons:
    rows: Observed
    training: Tensor  # places in `rows`, one for each logged row that is trained on
    held_out: Observed | None
    guided: Tensor | None  # places in `rows` of a sample of the logs
    guide: Tensor | None  # [K, sample]: the first guess at their levels


def mean_log_likelihood(network: LatentNetwork, rows: Observed) -> Tensor:
    joint = log_joint(log_views(network(network.inputs(rows)), rows))
    return -negative_log_likelihood(joint, rows["count"]) / rows["count"].sum()


class LatentModule(Steps):
    best_score: Tensor

    def __init__(self, network: LatentNetwork, lessons: Lessons, steps: int, seed: int) -> None:
        super().__init__(network, steps, seed)
        self.network: LatentNetwork
        self.lessons, self.deep = lessons, network.trunk is not None
        self.batch = 512 if self.deep else 2_048
        self.whole = None
        if len(lessons.rows) <= WHOLE_BATCH and not self.deep:
            count = torch.bincount(lessons.training, minlength=len(lessons.rows)).float()
            self.whole = Observed(lessons.rows.layout, lessons.rows.columns | {"count": count})
        self.register_buffer("best_score", torch.tensor(-math.inf))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups: dict[float, list[Tensor]] = {}
        for parameter in self.network.parameters():
            # A lone row of weights can move fast even beside a trunk.
            rate = TABLE_RATE if not self.deep else 5 * TRUNK_RATE if len(parameter) == 1 else TRUNK_RATE
            groups.setdefault(rate, []).append(parameter)
        settings = [{"params": group, "lr": rate, "peak": rate} for rate, group in groups.items()]
        return torch.optim.Adam(settings, betas=(0.9, 0.99), fused=True)

    def rate_share(self, step: int) -> float:
        return min(1.0, (step + 1) / 10, (1.6 * (1 - step / self.steps)) ** 2)

    def loss(self, step: int) -> Tensor:
        lessons, guide = self.lessons, None
        if lessons.guide is not None and lessons.guided is not None and step < GUIDED_SHARE * self.steps:
            chosen = self.draw(len(lessons.guided), self.batch, step)
            rows, guide = lessons.rows.take(lessons.guided[chosen]), lessons.guide[:, chosen]
        elif self.whole is not None:
            rows = self.whole.take(self.shard)
        else:
            rows = lessons.rows.take(lessons.training[self.draw(len(lessons.training), self.batch, step)])
        if self.whole is not None and guide is None:
            weight = rows["count"] * (self.processes / len(lessons.training))
        else:
            weight = rows["count"].new_full((len(rows),), self.processes / self.batch)
        joint = log_joint(log_views(self.network(self.network.inputs(rows)), rows))
        fit = negative_log_likelihood(joint, weight, guide)
        self.latest = {"log_likelihood": -fit.detach()}
        return fit + self.network.penalty() / len(lessons.training)

    def review(self, step: int) -> dict[str, float]:
        if self.lessons.held_out is None:
            self.keep(self.network)
            return {}
        score = mean_log_likelihood(self.network, self.lessons.held_out)
        # Tables have their prior to keep them from memorising, and only a trunk needs stopping.
        if score > self.best_score or not self.deep or step <= GUIDED_SHARE * self.steps:
            self.best_score = score
            self.keep(self.network)
        return {"held_out_log_likelihood": float(score)}
