"""What the latent model explains and how, decided from the logs before it is trained."""

from dataclasses import dataclass, replace

import torch

from torchope.base.errors import TorchopeError
from torchope.base.settings import LINKS, MAX_LEVELS, Settings
from torchope.features.grouping import subsample
from torchope.features.kernels import Features, GaussianFeatures
from torchope.features.transitions import Transitions
from torchope.latent.columns.bands import banded
from torchope.latent.columns.observations import Observation, raw_values, read
from torchope.latent.columns.screening import (
    described,
    distinct_proxies,
    is_copied,
    reward_follows,
    telling_columns,
)
from torchope.latent.columns.successors import survey_moves
from torchope.latent.form import Form

SAMPLE = 30_000
ABSENT_ROWS = 8  # expected labelled rows, of which none came


@dataclass(frozen=True)
class Plan:
    form: Form
    labelled: bool  # the labels say which level a row has
    proxies: list[Observation]
    copied: list[int]  # places in `proxies` of those whose repeats are copies, and not new readings
    next_state: list[Observation]  # of a next state with measurements
    reward: list[Observation]
    moves: bool  # a discrete next state is explained, as one of its cell's logged successors
    sparse: bool  # it could not be, and U's effects are taken to be the same in every state
    signed: bool  # the estimate rests on the signed posterior
    excluded: list[list[int]]  # [level, atom]: rewards that the labels show a level never to give
    explores: bool = False  # π_b may draw a share of its actions evenly

    @property
    def anchored(self) -> bool:
        """Whether the confounder can be found without the outcomes."""
        return self.labelled or len(self.proxies) > 1

    @property
    def can_be_signed(self) -> bool:
        """Whether the proxies' readings depend on the level alone, and nothing else depends on them."""
        return not (self.copied or "proxies_read_state" in self.form or "proxies_sway" in self.form)

    @property
    def owners(self) -> list[int]:
        """For each of the proxies' choices and then each of their measurements, its place in `proxies`."""
        choices = [place for place, proxy in enumerate(self.proxies) if proxy.choices > 1]
        return choices + [place for place, proxy in enumerate(self.proxies) if proxy.trend]

    def can_tell(self, link: str) -> bool:
        """Whether the link can be told from the confounder's own effect. See `negative_control`."""
        return not (link == "proxies_sway" and self.form.continuous and not self.anchored)

    def allows(self, link: str) -> bool:
        """Whether the model has the parts that the link would join."""
        if link == "reward_follows_move":
            return bool(self.reward)
        return len(self.proxies) >= (link.startswith("proxies") + (link == "proxies_share_errors"))


def make_plan(data: Transitions, features: Features, settings: Settings) -> Plan:
    """With the simplest form that the settings allow."""
    form, labelled = _kind(data, settings)
    sources = [("proxy", column) for column in range(len(data.evidence.proxy_columns))]
    sources += [("label", 0)] * (data.evidence.labels is not None and not labelled)
    sample = data.take(subsample(len(data), SAMPLE, settings.seed, data.row.device))
    proxies = distinct_proxies(described(sources, data, features), sample, features)
    proxies = [banded(proxy, data) for proxy in proxies]
    copied = [
        place
        for place, proxy in enumerate(proxies)
        if (is_copied(proxy, data) if settings.proxies_copied == "auto" else settings.proxies_copied)
    ]
    anchored = labelled or len(proxies) > 1
    reward = described([("reward", 0)], data, features)
    next_state, moves, sparse = [], False, False
    if isinstance(features, GaussianFeatures):
        next_state = telling_columns(
            sample, features, proxies or ([] if labelled else reward), labelled, form
        )
        follows = reward_follows(sample.take(sample.arrived | sample.terminal), features, next_state)
        if follows and sample.lost.any() and not reward_follows(sample.take(sample.seen), features, []):
            # Where the next state was not seen, the reward is all that tells of it.
            next_state += described([("lost_reward", 0)], data, features)
    else:
        varied, sparse, follows = survey_moves(data)
        moves = varied and not sparse
    if follows or (sparse and anchored):
        reward = []
    sparse = sparse and (labelled or bool(proxies))
    excluded = _excluded(reward[0], data, features) if labelled and reward and not form.continuous else []
    explores = data.terms is None
    plan = Plan(
        form, labelled, proxies, copied, next_state, reward, moves, sparse, sparse, excluded, explores
    )
    for link in LINKS:
        # With other views of the confounder to hand, this link costs nothing.
        wanted = (
            anchored and link == "reward_follows_move"
            if getattr(settings, link) == "auto"
            else getattr(settings, link)
        )
        if wanted and plan.allows(link):
            form = form.adding(link)
    return replace(plan, form=form.as_trait() if settings.lasts == "trait" else form)


def _kind(data: Transitions, settings: Settings) -> tuple[Form, bool]:
    """The kind and levels to start from, and whether the labels name them. Other labels serve as a proxy."""
    names, labels = data.evidence.label_names, data.evidence.labels
    amounts = labels is not None and not any(isinstance(name, str) for name in names or ())
    many = amounts and (names is None or len(names) > MAX_LEVELS)
    if settings.kind == "continuous" or (many and settings.kind == settings.levels == "auto"):
        return Form(continuous=True), amounts
    if names is None or len(names) < 2:
        return Form(levels=2 if settings.levels == "auto" else int(settings.levels)), False
    if len(names) > MAX_LEVELS:
        raise TorchopeError(
            f"The confounder column may name at most {MAX_LEVELS} levels, and it has {len(names)}. "
            "Group similar ones, or use latent.kind=continuous for a graded "
            "confounder."
        )
    return Form(levels=len(names)), True


def _excluded(reward: Observation, data: Transitions, features: Features) -> list[list[int]]:
    """Left free, these probabilities would soak up chance in every cell that has no label."""
    label = raw_values("label", 0, data)
    data, label = data.take(~label.isnan()), label[~label.isnan()].long()
    if not len(label) or reward.choices < 2:
        return []
    cell = label * reward.choices + read(reward, data, features)[0]
    counts = torch.bincount(cell, minlength=(int(label.max()) + 1) * reward.choices).view(-1, reward.choices)
    expected = torch.outer(counts.sum(1), counts.sum(0)) / len(label)
    return ((counts == 0) & (expected >= ABSENT_ROWS)).nonzero().tolist()
