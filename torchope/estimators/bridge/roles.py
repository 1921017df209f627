"""Which proxies serve as W, the outcome proxies, and which as Z, the action proxies.

A proxy with no role is taken to have no effect of its own, so it can be either. Such proxies take turns at
bringing W up to half of all, since each side needs as many as there are hidden causes.
"""

from collections.abc import Collection
from dataclasses import dataclass

from torchope.base.errors import TorchopeError
from torchope.base.settings import Settings
from torchope.features.grouping import subsample
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.columns.screening import described, distinct_proxies
from torchope.logs.spelling import listing

MOST_TURNS = 4
SCREENED_PROXIES, SCREENED_ROWS = (
    16,
    10_000,
)  # more proxies are an embedding, and too many to compare in pairs


@dataclass(frozen=True)
class Turn:
    """Places among the proxies."""

    outcome: list[int]
    action: list[int]


def check_roles(data: Transitions, settings: Settings) -> None:
    names = [column.name for column in data.evidence.proxy_columns]
    for key in ("outcome_proxies", "action_proxies"):
        if unknown := [name for name in getattr(settings, key) if name not in names]:
            raise TorchopeError(
                f"latent.{key} names {listing(unknown)}, and the logs' proxies are: "
                f"{listing(names) or 'none'}. Check the spelling, or map the column with env.columns.proxy."
            )


def turns(
    data: Transitions, features: Representation, settings: Settings, joined: Collection[int]
) -> list[Turn]:
    """None if a side would be empty. A proxy that is constant, or a copy of another column, takes no part."""
    columns = data.evidence.proxy_columns
    if len(columns) < 2:
        return []
    proxies = described(
        [("proxy", place) for place in range(len(columns)) if place not in joined], data, features
    )
    if len(proxies) <= SCREENED_PROXIES:
        sample = data.take(subsample(len(data), SCREENED_ROWS, settings.seed, data.row.device))
        proxies = distinct_proxies(proxies, sample, features)
    # The columns of one embedding's code share a name, and stay on one side.
    usable = list(dict.fromkeys(columns[proxy.column].name for proxy in proxies))
    outcome = [name for name in usable if name in settings.outcome_proxies]
    free = [name for name in usable if name not in settings.outcome_proxies + settings.action_proxies]
    joining = min(max(len(usable) // 2 - len(outcome), 0), len(free))
    count = min(len(free), MOST_TURNS) if 0 < joining < len(free) else 1
    found = []
    for turn in range(count):
        first = turn * len(free) // count
        named = outcome + (free + free)[first : first + joining]
        side = [proxy.column for proxy in proxies if columns[proxy.column].name in named]
        found.append(Turn(side, [proxy.column for proxy in proxies if proxy.column not in side]))
    return [turn for turn in found if turn.outcome and turn.action]
