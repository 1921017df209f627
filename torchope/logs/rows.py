"""The logged steps as checked arrays, and the roles that a column can have."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchope.logs.doses import Grid, volumes

ROLES = (
    "trajectory",
    "step",
    "state",
    "action",
    "reward",
    "next_state",
    "proxy",
    "confounder",
    "posterior",
    "terminal",
    "timeout",
    "censored",
    "weight",
    "propensity",
    "cluster",
    "stop",
)


class Doubt(NamedTuple):
    """What the logs leave open. Every result warns of it."""

    code: str
    message: str


@dataclass(frozen=True)
class Column:
    """A measurement, or a category whose values are stored as positions in `categories` (sorted)."""

    name: str
    categories: tuple[int | float | str, ...] | None = None
    added: bool = False  # made by the reader, to mark a measurement's gaps. Such columns come last

    @property
    def gaps(self) -> "Column":
        """The column that marks where this one was empty."""
        return Column(f"{self.name} missing", (0, 1), added=True)


@dataclass(frozen=True, eq=False)
class Rows:
    """The n logged steps, ordered by trajectory and step, pointing into a table of m states."""

    # [m, k] float64. Distinct states if every column is a category; otherwise one point for each row, and
    # one more for each next state that is not the following row's state.
    states: np.ndarray
    state_columns: tuple[Column, ...]
    state: np.ndarray  # [n] int64
    next_state: np.ndarray  # [n] int64, -1 where the logs do not show it
    action: np.ndarray  # [n] int64
    action_column: Column
    reward: np.ndarray  # [n] float64
    trajectory: np.ndarray  # [n] int64, counting up from 0
    follows: np.ndarray  # [n] bool: the row before is the step just before, in the same trajectory
    terminal: np.ndarray  # [n] bool
    proxies: np.ndarray  # [n, p] float64, NaN where missing; p may be 0
    proxy_columns: tuple[Column, ...] = ()
    confounder: np.ndarray | None = None  # [n] float64, NaN where unlabelled
    confounder_column: Column | None = None
    posterior: np.ndarray | None = None  # [n, levels] float64
    posterior_levels: tuple[str, ...] = ()
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # ignored columns that may hold a policy
    listed_order: tuple[str, ...] = ()  # of the state columns, if the user gave another than the file's
    # [n] int64: the logs' own numbers if they count the steps, and otherwise a count from 0. See `steps`.
    step: np.ndarray | None = None
    weight: np.ndarray | None = None  # [n] float64, above 0 and the same along a trajectory
    propensity: np.ndarray | None = None  # [n] float64, in (0, 1]: the logged chance of the action taken
    # If the action has several columns: those, and each action's position in each of them, [actions, parts].
    action_parts: tuple[Column, ...] = ()
    action_codes: np.ndarray | None = None
    # If any part is a measurement, a lone one too, the actions are the cells of a grid, with no codes.
    action_grid: Grid = ()
    dose: np.ndarray | None = None  # [n, parts] float64: amounts, and the positions of categories
    # If a table lists the actions, in its own order: their features, [actions, f], and each one's group.
    action_features: np.ndarray | None = None
    action_group: np.ndarray | None = None
    # [n] bool, if any: the row's outcome was not seen. Its reward is then 0, with no ending or next state.
    censored: np.ndarray | None = None
    cluster: np.ndarray | None = None  # [n] int64, counting up from 0: trajectories that are one draw
    length: np.ndarray | None = (
        None  # [n] int64, if the logs say when each row stops. `step` then counts time
    )
    cut: np.ndarray | None = (
        None  # [n] bool, with `length`: the recording stopped, and the row perhaps did not
    )

    @property
    def actions(self) -> tuple[int | float | str, ...]:
        return self.action_column.categories or ()

    @property
    def distinct_actions(self) -> int:
        """How many the models tell apart."""
        return len(self.actions) if self.action_group is None else int(self.action_group.max()) + 1

    def modelled_actions(self) -> tuple[np.ndarray, tuple[int | float | str, ...]]:
        """Each row's among those, and their names. A group is named after its commonest action."""
        if (group := self.action_group) is None:
            return self.action, self.actions
        ranked, sizes = np.argsort(-np.bincount(self.action, minlength=len(group))), np.bincount(group)
        commonest = [self.actions[at] for at in ranked[np.unique(group[ranked], return_index=True)[1]]]
        names = (f"like {name}" if size > 1 else name for name, size in zip(commonest, sizes, strict=True))
        return group[self.action], tuple(names)

    def chances(self) -> np.ndarray | None:
        """The logged chance of each row's cell or group, as if the logger chose evenly within it."""
        if self.propensity is not None and self.action_grid:
            return self.propensity * volumes(self.action_grid)[self.action]
        if self.propensity is not None and self.action_group is not None:
            return self.propensity * np.bincount(self.action_group)[self.action_group[self.action]]
        return self.propensity

    @property
    def seen(self) -> np.ndarray:
        """Whether each row shows its reward, and whether it ended."""
        return np.ones(len(self.state), dtype=bool) if self.censored is None else ~self.censored

    @property
    def label_names(self) -> tuple[int | float | str, ...] | None:
        """The confounder's levels, if it is logged as a category."""
        return self.confounder_column.categories if self.confounder_column else None

    @property
    def own_columns(self) -> tuple[Column, ...]:
        """The state columns that the user gave, which are all that a policy sees."""
        return tuple(column for column in self.state_columns if not column.added)

    def own_states(self) -> np.ndarray:
        """[m, own columns], with any gaps filled."""
        return self.states[:, : len(self.own_columns)]

    def action_values(self) -> tuple[tuple[Column, ...], np.ndarray]:
        """The action's columns as they were logged, and their values, [n, columns]."""
        if self.dose is not None:
            return self.action_parts, self.dose
        if self.action_codes is None:
            return (self.action_column,), self.action[:, None]
        return self.action_parts, self.action_codes[self.action]

    def steps(self) -> np.ndarray:
        """Each row's step. Where none is stored they count from 0, and a gap is one missing step."""
        return since_start(np.cumsum(2 - self.follows), self.trajectory) if self.step is None else self.step

    @property
    def discrete(self) -> bool:
        return all(column.categories is not None for column in self.state_columns)


def combined(parts: Iterable[object]) -> str:
    """The name of an action that has several parts."""
    return " + ".join(map(str, parts))


def since_start(clock: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
    """Each row's reading less that of its trajectory's first row."""
    return clock - clock[np.flatnonzero(np.diff(trajectory, prepend=-1))][trajectory]
