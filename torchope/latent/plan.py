"""What the latent model explains and how, decided from the logs before it is trained."""

from dataclasses import dataclass

import torch

from torchope.base.errors import TorchopeError
from torchope.base.settings import MAX_LEVELS, Settings
from torchope.features.grouping import group, subsample, total
from torchope.features.kernels import Features, GaussianFeatures
from torchope.features.transitions import Transitions
from torchope.latent.readings import Reading, raw_values, read
from torchope.latent.screening import (
    MOST_SUCCESSORS,
    described,
    distinct_proxies,
    reward_follows,
    telling_columns,
)

SAMPLE = 30_000
SPARSE_SHARE = 0.05  # of rows whose move was seen only once, in a cell that was seen more often
ABSENT_ROWS = 8  # expected labelled rows, of which none came


@dataclass(frozen=True)
class Plan:
    continuous: bool
    levels: int  # of a discrete confounder
    labelled: bool  # the labels name the levels
    proxies: list[Reading]
    onward: list[Reading]  # of a next state with measurements
    reward: list[Reading]
    moves: bool  # a discrete next state is explained, as one of its cell's logged successors
    sparse: bool  # it could not be, and U's effects are taken to be the same in every state
    signed: bool  # the estimate rests on the signed posterior
    linked: bool  # the reward may depend on the next state
    excluded: list[list[int]]  # [level, atom]: rewards that the labels show a level never to give

    @property
    def anchored(self) -> bool:
        """Whether the confounder can be found without the outcomes."""
        return self.labelled or len(self.proxies) > 1


def make_plan(data: Transitions, features: Features, settings: Settings) -> Plan:
    continuous = settings.kind == "continuous"
    names = data.evidence.label_names
    labelled = names is not None and not continuous
    if names and labelled and not 2 <= len(names) <= MAX_LEVELS:
        raise TorchopeError(
            f"The confounder column must name from 2 to {MAX_LEVELS} levels, and it has {len(names)}. "
            "Label a random share of rows with whatever level they had, or use latent.kind=continuous "
            "for a graded confounder."
        )
    sources = [("proxy", column) for column in range(len(data.evidence.proxy_columns))]
    sources += [("label", 0)] * (data.evidence.labels is not None and not labelled)
    sample = data.take(subsample(len(data), SAMPLE, settings.seed, data.row.device))
    proxies = distinct_proxies(described(sources, data, features), sample, features)
    anchored = labelled or len(proxies) > 1
    reward = described([("reward", 0)], data, features)
    onward, moves, sparse = [], False, False
    if isinstance(features, GaussianFeatures):
        onward = telling_columns(sample, features, proxies or ([] if labelled else reward), labelled)
        follows = reward_follows(sample, features, onward)
    else:
        varied, sparse, follows = _survey_moves(data)
        moves = varied and not sparse
    if follows or (sparse and anchored):
        reward = []
    levels = len(names) if names and labelled else 2 if settings.levels == "auto" else int(settings.levels)
    sparse = sparse and (labelled or bool(proxies))
    excluded = _excluded(reward[0], data, features) if labelled and reward else []
    choices = {"moves": moves, "sparse": sparse, "signed": sparse, "linked": anchored}
    return Plan(continuous, levels, labelled, proxies, onward, reward, excluded=excluded, **choices)


def _excluded(reward: Reading, data: Transitions, features: Features) -> list[list[int]]:
    """Left free, these probabilities would soak up chance in every cell that has no label."""
    label = raw_values("label", 0, data)
    data, label = data.take(~label.isnan()), label[~label.isnan()].long()
    if not len(label) or reward.choices < 2:
        return []
    cell = label * reward.choices + read(reward, data, features)[0]
    counts = torch.bincount(cell, minlength=(int(label.max()) + 1) * reward.choices).view(-1, reward.choices)
    expected = torch.outer(counts.sum(1), counts.sum(0)) / len(label)
    return ((counts == 0) & (expected >= ABSENT_ROWS)).nonzero().tolist()


def _survey_moves(data: Transitions) -> tuple[bool, bool, bool]:
    """Whether next states vary within cells, whether too widely to model, and whether they fix the reward."""
    cell = group(data.state, data.action)[0]
    move, moves = group(cell, data.next_state, data.terminal)
    cell_rows, move_rows = torch.bincount(cell)[cell[moves]], torch.bincount(move)
    repeated = int(move_rows[cell_rows > 1].sum())
    novel = int(((move_rows == 1) & (cell_rows > 1)).sum())
    successors = int(torch.bincount(cell[moves]).max())
    sparse = novel > SPARSE_SHARE * repeated or 2 * repeated < len(data) or successors > MOST_SUCCESSORS
    spread = total((data.reward - data.reward[moves][move]).abs(), move, len(moves))
    follows = not spread.any() and len(data) - len(moves) >= 10
    return successors > 1, sparse, follows
