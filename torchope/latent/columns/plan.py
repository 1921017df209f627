"""What the latent model explains and how, decided from the logs before it is trained."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.base.settings import LINKS, MAX_LEVELS, Settings
from torchope.features.grouping import subsample
from torchope.features.kernels import Bumps, GaussianFeatures
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.columns.bands import banded
from torchope.latent.columns.observations import Observation, as_numbers, label_levels, raw_values, read
from torchope.latent.columns.screening import (
    described,
    distinct_proxies,
    is_copied,
    reward_follows,
    telling_columns,
)
from torchope.latent.columns.successors import survey_moves
from torchope.latent.form import FEW_BUMPS, Form
from torchope.latent.support import Support, support_of

SAMPLE = 30_000
MOST_SLOPES = 64  # of one output. A network's last layer has fewer
ABSENT_ROWS = 8  # expected labelled rows, of which none came


@dataclass(frozen=True)
class Plan:
    form: Form
    labelled: bool  # the labels say which level a row has
    proxies: list[Observation]
    copied: list[int]  # places in `proxies` of those whose repeats are copies, and not new measurements
    next_state: list[Observation]  # of a next state with measurements
    reward: list[Observation]
    moves: bool  # a discrete next state is explained, as one of its cell's logged successors
    sparse: bool  # it could not be, and U's effects are taken to be the same in every state
    signed: bool  # the estimate rests on the signed posterior
    excluded: list[list[int]]  # [level, atom]: rewards that the labels show a level never to give
    explores: bool = False  # π_b may draw a share of its actions evenly
    action_proxies: list[int] = field(default_factory=list)  # places in `proxies` of those named so

    @cached_property
    def support(self) -> Support:
        return support_of(self.form, self.labelled)

    @property
    def anchored(self) -> bool:
        """Whether the confounder can be found without the outcomes."""
        return self.labelled or len(self.proxies) > 1

    @property
    def can_be_signed(self) -> bool:
        """Whether the proxies depend on the level alone, and nothing else depends on them."""
        return not (self.copied or "proxies_read_state" in self.form or "proxies_sway" in self.form)

    @property
    def swaying(self) -> list[int]:
        """The places of the proxies that the action may depend on, if the form has that link."""
        if self.action_proxies and not self.form.all_sway:
            return self.action_proxies
        held = None if self.form.all_sway else self.form.negative_control
        return [place for place in range(len(self.proxies)) if place != held]

    @property
    def owners(self) -> list[int]:
        """For each of the proxies' choices and then each of their measurements, its place in `proxies`."""
        choices = [place for place, proxy in enumerate(self.proxies) if proxy.choices > 1]
        return choices + [place for place, proxy in enumerate(self.proxies) if proxy.trend]

    def by_proxy(self, factors: list[Tensor]) -> list[list[Tensor]]:
        """What runs over `owners`, gathered for each proxy."""
        owned = list(zip(self.owners, factors, strict=True))
        return [[factor for owner, factor in owned if owner == place] for place in range(len(self.proxies))]

    def can_tell(self, link: str) -> bool:
        """Whether the link can be told from the confounder's effect. See `negative_control`."""
        return not (link == "proxies_sway" and self.form.continuous and not self.anchored)

    def allows(self, link: str) -> bool:
        """Whether the model has the parts that the link would join."""
        if link == "reward_follows_move":
            return bool(self.reward)
        return len(self.proxies) >= (link.startswith("proxies") + (link == "proxies_share_errors"))


def make_plan(data: Transitions, features: Representation, settings: Settings) -> Plan:
    """With the simplest form that the settings allow.

    An outcome proxy is left unread. Given U it is independent of the action, so whatever it does is a part of
    the outcomes' noise.
    """
    form, labelled = _kind(data, settings)
    names = [column.name for column in data.evidence.proxy_columns]
    sources = [("proxy", column) for column, name in enumerate(names) if name not in settings.outcome_proxies]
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
        needed = (features.bumps or Bumps()).needed
        if 2 * needed <= FEW_BUMPS and features.points.shape[1] * data.actions <= MOST_SLOPES:
            form = replace(form, bumps=needed and FEW_BUMPS)
        anchors = [as_numbers(proxy, sample, features) for proxy in proxies]
        if labelled:
            anchors.append(_label_codes(sample, form))
        anchors = anchors or [as_numbers(column, sample, features) for column in reward]
        next_state = telling_columns(sample, features, anchors)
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
    plan = Plan(form, labelled, proxies, copied, next_state, reward, moves, sparse, sparse, excluded)
    for link in filter(plan.allows, LINKS):
        # With other emissions of the confounder to hand, this link costs nothing.
        usual = anchored and link == "reward_follows_move"
        setting = getattr(settings, link)
        if setting and (usual or setting != "auto"):
            form = form.adding(link)
    called = [names[proxy.column] for proxy in proxies if proxy.source == "proxy"]
    if len(called) > 1 and len(set(called)) == 1 and settings.proxies_share_errors:
        # The columns of one embedding's code may all read the same mistake.
        form = form.adding("proxies_share_errors")
    form = form.as_trait() if settings.lasts == "trait" else form
    named = [
        place
        for place, proxy in enumerate(proxies)
        if proxy.source == "proxy" and names[proxy.column] in settings.action_proxies
    ]
    form = form.adding("proxies_sway") if named and settings.proxies_sway else form
    return replace(plan, form=form, explores=data.terms is None, action_proxies=named)


def _label_codes(data: Transitions, form: Form) -> Tensor:
    """Centred, and zero where there is no label."""
    support = support_of(form, labelled=True)
    label = label_levels(data, support)
    codes = support.basis.to(label.device)[label, 1 : 1 + form.directions]
    return (codes - codes[label >= 0].mean(0)).where(label[:, None] >= 0, 0.0)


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
            "Group similar ones, or use latent.kind=continuous for a graded confounder."
        )
    return Form(levels=len(names)), True


def _excluded(reward: Observation, data: Transitions, features: Representation) -> list[list[int]]:
    """Left free, these probabilities would soak up chance in every cell that has no label."""
    label = raw_values("label", 0, data)
    data, label = data.take(~label.isnan()), label[~label.isnan()].long()
    if not len(label) or reward.choices < 2:
        return []
    cell = label * reward.choices + read(reward, data, features)[0]
    counts = torch.bincount(cell, minlength=(int(label.max()) + 1) * reward.choices).view(-1, reward.choices)
    expected = torch.outer(counts.sum(1), counts.sum(0)) / len(label)
    return ((counts == 0) & (expected >= ABSENT_ROWS)).nonzero().tolist()
