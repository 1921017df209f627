"""A policy over a catalogue, kept as its chance of each group of actions and a few sums beside that.

A table of states by actions is held only for a batch of states, whose size falls as the actions grow.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.distributions import normalised
from torchope.logs.rows import Rows
from torchope.policies.layout import finished, state_name
from torchope.policies.target import Items, Target

BY_STEP = "Make the step a state column."


@dataclass(frozen=True, eq=False)
class Chances:
    """Of the actions, in some states."""

    table: Any  # [states, columns], dense or sparse
    place: np.ndarray  # [columns]: each one's action, or −1 if the catalogue lacks it

    @classmethod
    def certain(cls, chosen: np.ndarray) -> "Chances":
        return cls(_indicators(np.arange(len(chosen)), len(chosen)), chosen)

    def by_group(self, rows: Rows) -> np.ndarray:
        """[states, groups + 1]. The last column is for actions that the catalogue lacks."""
        assert rows.action_group is not None
        group = np.append(rows.action_group, rows.distinct_actions)[self.place]
        found = self.table @ _indicators(group, rows.distinct_actions + 1)
        return found if isinstance(found, np.ndarray) else found.toarray()

    def at(self, line: np.ndarray, action: np.ndarray, actions: int) -> np.ndarray:
        """The chance of each of some actions, in its own line of the table."""
        columns = _indicators(self.place % (actions + 1), actions + 1).T.tocsr()[action].tocoo()
        if not columns.nnz:
            return np.zeros(len(line))
        return np.bincount(columns.row, self.table[line[columns.row], columns.col], len(line))


def over_groups(name: str, rows: Rows, batches: Iterable[Chances], line: np.ndarray | None = None) -> Target:
    """The batches' lines follow each other. `line` is each state's, if they are not the states in order."""
    assert rows.action_features is not None
    line = np.arange(len(rows.states)) if line is None else line
    own, actions, done = line[rows.state], len(rows.actions), 0
    features = np.pad(rows.action_features, ((0, 1), (0, 0)))
    chance, shares, groups, means = np.zeros(len(own)), np.zeros(actions + 1), [], []
    for batch in batches:
        count = batch.table.shape[0]
        here = np.flatnonzero((done <= own) & (own < done + count))
        pooled = batch.by_group(rows)
        _check(batch, pooled, _where(rows, line, done), name)
        # As for any policy, what is left once the actions that nothing tells of are taken out.
        scale = 1 / pooled[:, :-1].sum(1).clip(1e-300)
        chance[here] = batch.at(own[here] - done, rows.action[here], actions) * scale[own[here] - done]
        visits = np.bincount(own[here] - done, minlength=count) * scale
        shares += np.bincount(batch.place % (actions + 1), visits @ batch.table, actions + 1)
        groups.append(pooled)
        means.append(batch.table @ features[batch.place] * scale[:, None])
        done += count
    table = np.concatenate(groups)[line, None]
    items = Items(chance.clip(0), np.concatenate(means)[own], shares[:-1] / len(own))
    return replace(finished(name, table[..., :-1], table[..., -1]), items=items)


def pooled(target: Target, rows: Rows) -> Target:
    """From a policy that the user gave as a dense table already."""
    check_plain(target.name, target.probabilities.shape[1])
    chances = Chances(target.probabilities[:, 0], np.arange(len(rows.actions)))
    found = over_groups(target.name, rows, [chances])
    return replace(target, probabilities=found.probabilities, items=found.items)


def with_unlisted(target: Target) -> np.ndarray:
    """[states, 1, groups + 1], as `Chances.by_group` gave it."""
    other = np.zeros(len(target.probabilities)) if target.unlogged is None else target.unlogged
    other = other[:, None, None]
    return np.concatenate([target.probabilities * (1 - other), other], 2)


def check_plain(name: str, levels: int) -> None:
    if levels > 1:
        raise refusal(name, "reads the confounder", "Give one that reads only the state.")


def refusal(name: str, what: str, cure: str) -> TorchopeError:
    return TorchopeError(f"The policy {name} {what}, which env.actions does not allow. {cure}")


def _indicators(place: np.ndarray, size: int) -> Any:
    # Listing the worlds must not wait for SciPy.
    from scipy import sparse

    return sparse.csr_array((np.ones(len(place)), place, np.arange(len(place) + 1)), (len(place), size))


def _where(rows: Rows, line: np.ndarray, done: int) -> Callable[[int], str]:
    return lambda at: f"in state {state_name(rows, np.argmax(line == done + at))}"


def _check(batch: Chances, pooled: np.ndarray, where: Callable[[int], str], name: str) -> None:
    """A sparse table was checked as it was read."""
    if isinstance(batch.table, np.ndarray):
        normalised(
            pooled if batch.table.min() >= 0 else batch.table,
            f"The probabilities of the policy {name}",
            where,
        )
