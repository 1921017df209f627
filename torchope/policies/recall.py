"""Policies that read more than the state: the row before, this row's proxies, or a memory of their own.

Such a policy is asked in situations: a state, with the values of just those columns that it reads. Which it
reads is found by changing one at a time. A memory is run along each logged trajectory, and is then read like
any other column.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.rows import Column, Rows, since_start
from torchope.logs.spelling import listing
from torchope.policies.functions import NATURAL, asks_for, frame_rule
from torchope.policies.natural import natural_actions
from torchope.policies.rules import Rule, answers_to, batch_size, evaluating, users_code
from torchope.policies.sampling import seeded
from torchope.policies.situated import proxies_then, row_before, situations
from torchope.policies.stepping import STEP, first_step
from torchope.policies.target import Recall
from torchope.policies.views import MOMENT, as_frame, holds_text

if TYPE_CHECKING:
    import pandas as pd

PREVIOUS, PROXIES, MEMORY = "previous", "proxies", "memory"
SHUFFLES, MOST_MEMORY, FEW_COLUMNS = 2, 64, 16


def recalls(policy: Any) -> bool:
    return bool({PREVIOUS, PROXIES, MEMORY} & asks_for(policy))


def recalling(policy: Any, name: str, rows: Rows) -> tuple[Rule, Rows, Recall]:
    """A rule, and logs whose states are its situations."""
    if rows.length is not None:
        raise TorchopeError(
            f"The policy {name} reads more than the state, which env.columns.stop does not allow."
        )
    moments = _Moments.of(policy, name, rows)
    logged = len(moments.columns) - moments.roles.count(MEMORY)
    read = [*moments.read_among(0, logged), *range(logged, len(moments.columns))]
    proxies = [moments.roles[:place].count(PROXIES) for place in read if moments.roles[place] == PROXIES]
    size, values = len(rows.state), moments.values[:, read]
    situation, first = situations(rows, values, bool(proxies))
    columns = [
        (column[:size], column[size:], len(moments.columns[place].categories or ()))
        for place, column in zip(read, values.T, strict=True)
    ]
    asked = replace(moments.as_states(first), state=situation[:size], next_state=situation[size:])
    return moments.rule(asked), asked, Recall(situation[:size], situation[size:], columns, tuple(proxies))


@dataclass(frozen=True, eq=False)
class _Moments:
    """Each row as it was when its action was chosen, and then each row's next state."""

    policy: Any
    name: str
    rows: Rows
    state: np.ndarray  # [2n]
    roles: list[str]  # the parameter that gets each column
    columns: list[Column]
    values: np.ndarray  # [2n, columns], coded as in the logs, with NaN where there is none

    @classmethod
    def of(cls, policy: Any, name: str, rows: Rows) -> _Moments:
        asked, parts = asks_for(policy), {}
        if PREVIOUS in asked:
            parts[PREVIOUS] = row_before(rows)
        if PROXIES in asked:
            if not rows.proxy_columns:
                raise TorchopeError(
                    f"The policy {name} reads `proxies`, and these logs have none. Map env.columns.proxy."
                )
            parts[PROXIES] = proxies_then(rows)
        state = np.append(rows.state, np.where(rows.next_state >= 0, rows.next_state, rows.state))
        found = cls(policy, name, rows, state, [], [], np.empty((len(state), 0)))
        for role, (columns, values) in parts.items():
            found = found._with(role, columns, values)
        return found._with_memory() if MEMORY in asked else found

    def read_among(self, first: int, end: int) -> list[int]:
        """An embedding has too many columns to try one by one, so each half of those is tried whole."""
        if end - first <= FEW_COLUMNS:
            return [place for place in range(first, end) if self.reads(place)]
        halves = (first, middle := (first + end) // 2), (middle, end)
        return [place for half in halves if self.reads(slice(*half)) for place in self.read_among(*half)]

    def reads(self, place: int | slice) -> bool:
        """Whether any answer changes when the columns are shuffled, or left empty as on a first step."""
        random = np.random.default_rng(0)
        sample = random.permutation(len(self.rows.state))[: batch_size(self.rows)]
        usual = self._answers(sample)
        for trial in range(SHUFFLES + 1):
            values = self.values.copy()
            values[sample, place] = random.permutation(values[sample, place]) if trial < SHUFFLES else np.nan
            try:
                if not np.allclose(
                    replace(self, values=values)._answers(sample), usual, rtol=0, atol=1e-9, equal_nan=True
                ):
                    return True
            except TorchopeError:
                return True
        return False

    def as_states(self, moments: np.ndarray) -> Rows:
        rows = self.rows
        states = np.column_stack([rows.own_states()[self.state[moments]], moments])
        return replace(rows, states=states, state_columns=(*rows.own_columns, Column(MOMENT)))

    def rule(self, asked: Rows) -> Rule:
        def told(states: pd.DataFrame, **natural: Any) -> Any:
            moments = states.pop(MOMENT).to_numpy().astype(np.int64)
            return self._call(states, moments, natural)[0]

        return frame_rule(told, self.name, asked, NATURAL in asks_for(self.policy))

    def _answers(self, moments: np.ndarray) -> np.ndarray:
        asked = self.as_states(moments)
        rule = self.rule(asked)
        rules = map(rule.given_natural, natural_actions(asked)) if rule.given_natural else [rule]
        with seeded():
            return np.stack([answers_to(one, one.ask, asked.states, asked, None) for one in rules])

    def _call(self, states: pd.DataFrame, moments: np.ndarray, more: dict[str, Any]) -> tuple[Any, Any]:
        """The answer, and the new memory."""
        import pandas as pd

        values, given = self.values[moments], {}
        for role in dict.fromkeys(self.roles):
            held = [
                (column, values[:, at]) for at, column in enumerate(self.columns) if self.roles[at] == role
            ]
            given[role] = pd.DataFrame(
                {column.name: _spelled(column, codes) for column, codes in held}, states.index
            )
        if MEMORY in given:
            given[MEMORY] = given[MEMORY].to_numpy(copy=True)
        with evaluating(self.policy):
            answer = self.policy(states, **given | more)
        if MEMORY not in given | more:
            return answer, None
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise ValueError("a policy that reads `memory` must return its answer and its new memory")
        return answer

    def _with(self, role: str, columns: list[Column], values: np.ndarray) -> _Moments:
        return replace(
            self,
            roles=self.roles + [role] * len(columns),
            columns=self.columns + columns,
            values=np.column_stack([self.values, values]),
        )

    def _with_memory(self) -> _Moments:
        """It starts as zeros, of the width that a first call with None returns."""
        rows, size = self.rows, len(self.rows.state)
        if NATURAL in asks_for(self.policy):
            raise TorchopeError(
                f"The policy {self.name} reads {listing([MEMORY, NATURAL])}. It can read only one of them."
            )
        frame, steps = as_frame(rows), first_step(rows) + since_start(rows.steps(), rows.trajectory)

        def step(now: np.ndarray, memory: np.ndarray | None) -> np.ndarray:
            states = frame(rows.own_states()[rows.state[now]])
            states = states if STEP in states else states.assign(**{STEP: steps[now]})
            with users_code(f"The policy {self.name}"):
                new = self._call(states, now, {MEMORY: memory})[1]
                return np.asarray(new.detach().cpu() if hasattr(new, "detach") else new, float).reshape(
                    len(now), -1
                )

        width = step(np.arange(1), None).shape[1]
        if width > MOST_MEMORY:
            raise TorchopeError(
                f"The memory of the policy {self.name} has {width:,} numbers, which all join the state. "
                f"Keep it to {MOST_MEMORY}."
            )
        before, after = np.zeros((2, size, width))
        position = since_start(np.arange(size), rows.trajectory)
        for at, now in enumerate(
            np.split(position.argsort(kind="stable"), np.bincount(position).cumsum()[:-1])
        ):
            before[now] = after[now - 1] if at else 0
            after[now] = step(now, before[now])
        if not np.isfinite(after).all():
            raise TorchopeError(
                f"The memory of the policy {self.name} is not finite. Fill what is missing on a first step."
            )
        return self._with(MEMORY, [Column(f"memory {at}") for at in range(width)], np.vstack([before, after]))


def _spelled(column: Column, codes: np.ndarray) -> np.ndarray:
    """As in the logs, with NaN for what is missing."""
    if column.categories is None:
        return codes
    missing = np.isnan(codes)
    names = np.array(
        column.categories, dtype=object if holds_text(column) else float if missing.any() else None
    )
    spelled = names[np.nan_to_num(codes).astype(np.int64)]
    return np.where(missing, np.nan, spelled) if missing.any() else spelled
