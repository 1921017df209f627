"""A better policy, chosen on one half of the logs and judged on the other."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.base.files import checksum
from torchope.base.runtime import Runtime
from torchope.base.settings import Search, Settings
from torchope.estimators.values.neural.network import FEW_OPTIONS
from torchope.model.fitted import Fitted
from torchope.model.improving.choosing import Limits, chosen_policies, imitation_of
from torchope.model.improving.departures import departures
from torchope.model.improving.guide import Guide
from torchope.model.improving.halves import Halves
from torchope.model.improving.outcome import Improvement, Judgement, policy_files
from torchope.model.improving.reading import Reading
from torchope.model.targets import estimand_for
from torchope.policies import Target, resolve
from torchope.results import Comparison
from torchope.results.improvement import IMITATION, IMPROVED, START, TREE


def improve(
    fitted: Fitted,
    settings: Settings,
    runtime: Runtime,
    asked: Search,
    limits: Limits,
    target: Callable[[Any], Target],
    compare: Callable[[Fitted, list[Target]], Comparison],
) -> Improvement:
    """`target` lays a policy over the logs, and `compare` evaluates policies on a part of them."""
    if fitted.data.off_the_grid:
        raise TorchopeError(
            "improve cannot search an action of this many columns. Write some policies and compare them."
        )
    halves = Halves.of(fitted, runtime)
    parts = {"chosen_on": halves.choosing, "judged_on": halves.judging}
    if settings.objective == "episode" and not all(half.data.terminal.any() for half in parts.values()):
        raise TorchopeError(
            "improve chooses a policy on half of the logs and judges it on the rest, and no episode ends in "
            "one of them. Bring more episodes, or use objective=discounted."
        )
    reading = Reading.of(fitted, tuple(asked.reads))
    whole, *read = (
        reading.fit(part, kept, settings)
        for part, kept in zip(
            (fitted, *parts.values()), (halves.judged | True, ~halves.judged, halves.judged), strict=True
        )
    )
    # Each half trains its own value network, if it needs one. The folder's snapshots are the judging half's.
    _train_values(read[0], settings, replace(runtime, folder=None))
    choosing, judging = (Guide(half, settings) for half in read)
    policies = chosen_policies(
        choosing, imitation_of(whole, settings, limits.menu), reading.limits(limits), asked
    )
    # What is judged is the very table or network that the user gets.
    if reading.recall is None:
        targets = [replace(target(policy), name=name) for name, policy in policies.items()]
    else:
        recall = reading.recall.of_rows(halves.judged)
        targets = [
            replace(resolve(policy, reading.rows, None), name=name, recall=recall)
            for name, policy in policies.items()
        ]
    targets += [] if limits.start is None else [replace(limits.start, name=START)]
    document = compare(halves.judging, targets).to_dict()
    tables = map(choosing.situations.laid_out, targets[:2])
    worst = document["differences"][0]["interval"][settings.sign < 0]
    document["logs"] |= _size(fitted) | {"transitions": len(fitted.data)}
    files = policy_files(policies[IMPROVED], policies.get(TREE))
    document["improvement"] = {
        **asdict(asked),
        # Two policies that are the same differ by rounding.
        "shown": worst is not None
        and settings.sign * worst > 1e-12 * abs(document["policies"][0]["estimate"]),
        **{name: _size(part) for name, part in parts.items()},
        "cut_in_time": halves.in_time,
        "forbidden": list(map(str, limits.bans)),
        "departures": departures(choosing, judging, *tables),
        "files": list(files),
        "checksums": {name: checksum(contents) for name, contents in files.items()},
        "rules": policies[TREE].rules() if TREE in policies else [],
    }
    result = Judgement._from_dict(document)
    assert isinstance(result, Judgement)
    return Improvement(policies[IMPROVED], policies[IMITATION], policies.get(TREE), result)


def _size(fitted: Fitted) -> dict[str, int]:
    return {"rows": len(fitted.logs), "trajectories": len(fitted.data.starts)}


def _train_values(half: Fitted, settings: Settings, runtime: Runtime) -> None:
    """No target is known yet, so each head keeps to one action. Doses are searched in closed form."""
    data = half.data
    if data.dose is None:
        always = (
            torch.eye(data.actions)
            .to(data.reward)[:FEW_OPTIONS, None, None]
            .expand(-1, len(data.states), 1, -1)
        )
        half.nuisances.train_network(
            settings, runtime, [estimand_for(partial(_always, table), settings) for table in always]
        )


def _always(table: Tensor, step: int) -> Tensor:
    return table
