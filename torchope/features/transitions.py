"""The logged transitions Z = (S, A, S') with their rewards, as tensors."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.features.actions import ActionTerms, action_terms
from torchope.features.censoring import Covariate, FollowUp, censoring_weights
from torchope.features.grouping import CHUNK, group, rows_of, total
from torchope.logs import Logs
from torchope.logs.rows import Column, since_start

MIN_ROWS = 10
MOST_ALONE = 0.05
FEW_CATEGORIES = 32  # a kernel makes little of the moves of a column with more
PAST, EARLIER_PROXIES, READ = "past", "earlier proxies", "read by a policy"
PER_ROW = (
    "state",
    "action",
    "reward",
    "next_state",
    "arrived",
    "terminal",
    "trajectory",
    "row",
    "step",
    "weight",
)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What tells of the confounder, on every row of the logs. NaN marks what is missing."""

    proxies: Tensor | None = None  # [rows, p]
    proxy_columns: tuple[Column, ...] = ()
    labels: Tensor | None = None  # [rows]
    label_names: tuple | None = None  # None if the labels are amounts
    posterior: Tensor | None = None  # [rows, K]
    posterior_levels: tuple[str, ...] = ()
    follows: Tensor | None = None  # [rows] bool: the row before is the step just before
    propensity: Tensor | None = None  # [rows]: the logged chance of the action taken
    midway: Tensor | None = None  # [rows] bool, and the next too, as in `Periods`
    cut: Tensor | None = None

    def before_outcome(self) -> Iterator[tuple[Tensor, int]]:
        """The columns that no outcome has swayed, each with its number of categories.

        Labels on some rows may have been picked by the outcome, and an unsure posterior may have read it.
        """
        if self.proxies is not None:
            sizes = (len(column.categories or ()) for column in self.proxy_columns)
            yield from zip(self.proxies.T, sizes, strict=True)
        if self.labels is not None and not self.labels.isnan().any():
            yield self.labels, len(self.label_names or ())
        if self.posterior is not None and (self.posterior.amax(1) == 1).all():
            yield self.posterior.argmax(1).double(), self.posterior.shape[1]


@dataclass(frozen=True, eq=False)
class Transitions:
    """The n logged rows. States are positions in `states`.

    Every sum over rows counts each by its `weight`, and every sum over starts by `start_weight`.
    """

    states: Tensor  # [m, k] float64
    state_sizes: tuple[int, ...]  # categories in each state column, 0 for a measurement
    actions: int
    starts: Tensor  # [trajectories]: each one's first state
    state: Tensor
    action: Tensor
    reward: Tensor  # the median where the outcome was not seen, which keeps the range
    next_state: Tensor  # the row's state where it was not logged
    arrived: Tensor  # bool: the next state was logged
    terminal: Tensor  # bool
    trajectory: Tensor
    row: Tensor  # position in the logs
    step: Tensor  # since the trajectory's first
    weight: Tensor  # how much of the population the row stands for, with mean 1
    start_weight: Tensor  # [trajectories], with mean 1
    evidence: Evidence = field(default_factory=Evidence)
    logged_state: Tensor | None = None  # [m]: each state's place among the logged ones, if columns were added
    added: tuple[str, ...] = ()  # what each column after the logs' own holds: PAST, EARLIER_PROXIES or READ
    untimed_state: Tensor | None = None  # [m]: its place before the step was added, as the last column
    terms: ActionTerms | None = None  # if the action has several parts, or a measurement
    dose: Tensor | None = None  # [n, parts], if it has a measurement. `action` is then the dose's cell
    follow_up: FollowUp | None = None  # if some rows neither end nor show their next state
    cluster: Tensor | None = None  # [trajectories], if some depend on each other
    sparse: bool = False  # its categories combine into too many states for a table, so they are features

    def __len__(self) -> int:
        return len(self.state)

    @property
    def discrete(self) -> bool:
        return all(self.state_sizes) and not self.sparse

    @property
    def off_the_grid(self) -> bool:
        """Whether the action has columns that its cells do not tell apart. Only a network reads those."""
        return self.terms is not None and any(axis.flat for axis in self.terms.grid)

    @property
    def own_columns(self) -> int:
        """How many of the state's columns are the logs' own. They come first."""
        return len(self.state_sizes) - len(self.added) - (self.untimed_state is not None)

    def columns_of(self, *kinds: str) -> list[int]:
        """The added columns of some kinds."""
        return [column for column, kind in enumerate(self.added, self.own_columns) if kind in kinds]

    def mean(self, values: Tensor) -> Tensor:
        """Over the population, along the first dimension."""
        return self.weight @ values / self.weight.sum()

    @property
    def outcome_weight(self) -> Tensor:
        return self.follow_up.outcome_weight if self.follow_up else self.reward.new_ones(1).expand(len(self))

    @property
    def move_weight(self) -> Tensor:
        return self.follow_up.move_weight if self.follow_up else self.outcome_weight

    @property
    def complete_weight(self) -> Tensor:
        """With this for `weight`, the rows that end or show their next state stand for all."""
        return self.weight * self.outcome_weight * self.move_weight if self.follow_up else self.weight

    @property
    def usable_weight(self) -> Tensor:
        """`move_weight`, with stranded rows taken to stay put. At a horizon's last step that is exact."""
        return self.move_weight + self.follow_up.stranded if self.follow_up else self.move_weight

    @property
    def seen(self) -> Tensor:
        """Whether each row shows its reward, and whether it ended."""
        return self.outcome_weight > 0

    @property
    def moved(self) -> Tensor:
        """Whether each row went on, to a state that was logged."""
        return self.arrived & ~self.terminal

    @property
    def lost(self) -> Tensor:
        """Whether each row went on, to a state that was not logged."""
        return self.seen & ~(self.arrived | self.terminal)

    @cached_property
    def fully_followed(self) -> Tensor:
        """Whether each row lies at a step at which no trajectory was lost from sight."""
        steps, place = self.step.unique(return_inverse=True)
        return (total((~(self.moved | self.terminal)).double(), place, len(steps)) == 0)[place]

    @cached_property
    def steps_seen(self) -> int:
        """The length of the follow-up: for how many steps from a start the logs show outcomes."""
        return int((self.step * self.seen).max()) + 1

    def at_states(self, values: Tensor) -> Tensor:
        """From values at the logged states."""
        return values if self.logged_state is None else values[self.logged_state]

    @cached_property
    def presence(self) -> Tensor:
        """The weight of the rows at each state, [m]."""
        return total(self.weight, self.state, len(self.states))

    @property
    def terms_by_action(self) -> Tensor:
        """[A, r]"""
        return torch.eye(self.actions).to(self.reward) if self.terms is None else self.terms.coefficients

    @property
    def action_spread(self) -> Tensor:
        """The prior standard deviation of each term's effect, [r]."""
        return self.reward.new_ones(self.actions) if self.terms is None else self.terms.variances.sqrt()

    @cached_property
    def action_terms(self) -> Tensor:
        """Functions of each row's action that span the constant, [n, r]: `terms`, or else indicators."""
        if self.terms is None:
            return torch.nn.functional.one_hot(self.action, self.actions).double()
        if self.dose is None:
            return self.terms.coefficients[self.action]
        return torch.cat(
            [self.terms.weights(dose) @ self.terms.coefficients for dose in self.dose.split(CHUNK)]
        )

    @cached_property
    def moves(self) -> tuple[Tensor, Tensor]:
        """Each row's number among the distinct (S, A, S', ending), and the first row of each."""
        move, first = group(self.state, self.action, self.next_state, self.terminal + 2 * self.moved)
        return move.int(), first

    @cached_property
    def follows(self) -> Tensor:
        """Whether each of these rows is the very next step after the one before it."""
        adjacent = self.row.diff(prepend=self.row[:1]) == 1
        return adjacent & (False if self.evidence.follows is None else self.evidence.follows[self.row])

    @property
    def position(self) -> Tensor:
        """How many of these rows come before each one in its trajectory."""
        rows = torch.arange(len(self), device=self.row.device)
        return rows - torch.searchsorted(self.trajectory, self.trajectory)

    @cached_property
    def openings(self) -> Tensor:
        """Each trajectory's first row, or the nearest if it has none."""
        trajectories = torch.arange(len(self.starts), device=self.row.device)
        return torch.searchsorted(self.trajectory, trajectories).clamp(max=len(self) - 1)

    def take(self, index: Tensor | slice) -> "Transitions":
        names = (*PER_ROW, *(() if self.dose is None else ("dose",)))
        taken: dict[str, Any] = {name: rows_of(getattr(self, name), index) for name in names}
        return replace(self, **taken, follow_up=self.follow_up and self.follow_up.take(index))

    def without(self, rows: Tensor) -> "Transitions":
        """With no weight on the rows that a mask marks. They keep their places, and the starts all stay."""
        rest = replace(self, weight=self.weight * ~rows)
        if self.discrete:
            rest.__dict__["moves"] = self.moves  # slow to find, and the same under any weights
        return rest

    def without_actions(self) -> "Transitions":
        """As if there were only one: to do as the logs did."""
        return replace(self, action=self.action * 0, actions=1, terms=None, dose=None)


def transitions_of(
    logs: Logs, device: torch.device | str = "cpu", _complete: bool = False, _sparse: bool | None = None
) -> Transitions:
    """With `_complete`, only the rows that end or show their next state, as formats 1 and 2 were fitted.

    `_sparse` is what an earlier fit of these logs chose.
    """
    rows, periods = logs._steps, logs._periods
    arrived, seen = rows.next_state >= 0, rows.seen
    usable = arrived | rows.terminal | (not _complete)
    if seen.sum() < MIN_ROWS:
        raise TorchopeError(
            f"Only {seen.sum()} rows show their outcome, and an estimate needs at least {MIN_ROWS}. Bring "
            "more logs."
        )
    reward = rows.reward
    if not seen.all():
        reward = np.where(seen, reward, np.quantile(reward[seen], 0.5, method="lower"))
    first = np.flatnonzero(np.diff(rows.trajectory, prepend=-1))

    def tensor(array: np.ndarray) -> Tensor:
        return torch.as_tensor(np.require(array, requirements=["C", "W"]), device=device)

    def weights(at: np.ndarray | slice, counted: np.ndarray | slice) -> Tensor:
        if rows.weight is None:
            return tensor(np.ones(1)).expand(len(rows.state[at]))
        scaled = rows.weight[at] / rows.weight.max()
        return tensor(scaled / scaled[counted].mean())

    propensity = rows.chances()
    evidence = Evidence(
        proxies=tensor(rows.proxies),
        proxy_columns=rows.proxy_columns,
        labels=None if rows.confounder is None else tensor(rows.confounder),
        label_names=rows.label_names,
        posterior=None if rows.posterior is None else tensor(rows.posterior),
        posterior_levels=rows.posterior_levels,
        follows=tensor(rows.follows),
        propensity=None if propensity is None else tensor(propensity),
        midway=tensor(periods.midway) if periods else None,
        cut=tensor(periods.cut) if periods else None,
    )
    everything = Transitions(
        states=tensor(rows.states),
        state_sizes=tuple(len(column.categories or ()) for column in rows.state_columns),
        actions=rows.distinct_actions,
        starts=tensor(rows.state[first]),
        state=tensor(rows.state),
        action=tensor(rows.modelled_actions()[0]),
        reward=tensor(reward),
        next_state=tensor(
            rows.next_state if arrived.all() else np.where(arrived, rows.next_state, rows.state)
        ),
        arrived=tensor(arrived),
        terminal=tensor(rows.terminal),
        trajectory=tensor(rows.trajectory),
        row=torch.arange(len(usable), device=device),
        step=tensor(since_start(rows.steps(), rows.trajectory)),
        weight=weights(slice(None), usable),
        start_weight=weights(first, slice(None)),
        evidence=evidence,
        terms=action_terms(rows, device),
        dose=tensor(rows.action_values()[1]) if any(axis.knots for axis in rows.action_grid) else None,
        cluster=None if rows.cluster is None else tensor(rows.cluster[first]),
    )
    everything = replace(everything, sparse=is_sparse(everything) if _sparse is None else _sparse)
    if _complete:
        return everything if usable.all() else everything.take(tensor(usable))
    return followed_up(everything, tensor(seen))


def is_sparse(data: Transitions) -> bool:
    """Whether several columns of categories make a table that misses many of the logging policy's own steps.

    As Good and Turing showed, the chance of a new cell is the share of rows that are alone in theirs.
    """
    sizes = [size for size in data.state_sizes if size > 1]
    if not data.discrete or len(sizes) < 2 or (max(sizes) > FEW_CATEGORIES and data.moved.any()):
        return False
    cell = data.state if data.dose is not None else group(data.state, data.action)[0]
    return int((cell.bincount() == 1).sum()) > MOST_ALONE * len(data)


def followed_up(data: Transitions, seen: Tensor) -> Transitions:
    """With the censoring weights that suit these states. `seen` marks the rows that show their outcome."""
    if (data.arrived | data.terminal).all():
        return replace(data, follow_up=None)
    action = data.action if data.dose is None else torch.zeros_like(data.action)
    covariates = [] if data.dose is None else [Covariate(part) for part in data.dose.T]
    if data.discrete:
        cell = group(data.state, action)[0]
    else:
        step = torch.zeros_like(action) if data.untimed_state is None else data.states[data.state, -1]
        cell = group(step, action)[0]
        covariates += [
            Covariate(*column, data.state) for column in zip(data.states.T, data.state_sizes, strict=True)
        ]
    covariates += [Covariate(*column, data.row) for column in data.evidence.before_outcome()]
    uncut, stranded, phase = seen.new_ones(1), seen.new_zeros(1), cell
    if data.evidence.midway is not None and data.evidence.cut is not None:
        # The logs may close in any period of a row. Any other loss comes at a row's stop.
        uncut, stranded = censoring_weights(
            ~data.evidence.cut[data.row], data.weight * ~data.terminal, cell, []
        )
        phase = group(cell, data.evidence.midway[data.row])[0]
    outcome, unseen = censoring_weights(seen, data.weight, phase, covariates)
    going = data.weight * outcome * ~data.terminal * uncut
    move, unmoved = censoring_weights(data.moved, going, phase, [*covariates, Covariate(data.reward)])
    return replace(
        data, follow_up=FollowUp(outcome, move * uncut + data.terminal, unseen | unmoved | stranded)
    )
