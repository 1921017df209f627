"""How well the logs cover a target, and how far off an estimate may be where they do not."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.estimators.doubly_robust import DoublyRobust
from torchope.features.grouping import effective_rows, subsample
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.inference.interval import BiasBound
from torchope.latent.posterior import Posterior
from torchope.logs import doses

MOST_UNLOGGED, ROUNDING = 0.01, 1e-9
LEAST_ROWS, LEAST_ROW_SHARE = 100.0, 0.005
LEAST_ENDINGS = 10.0
LARGEST_WEIGHT = 0.05
NEVER = 1e-3  # a propensity below this is as good as none
RULED_OUT = 0.05  # as is one at a level that is this small a share of the state's, and rests on few rows
HOPELESS_SHARE, HOPELESS_ROWS = 0.2, 20.0
EXPECTED_ROWS = 10  # of which none came
DOSE_ROWS, FEWEST_ROWS = 50_000, 3


@dataclass(frozen=True)
class Overlap:
    effective_sample_size: float
    least_sample_size: float
    largest_weight_share: float
    unlogged_share: float  # of the target's steps, at states or with actions that the logs never show
    stranded_share: float  # the part of that after which the logs always lose sight of the trajectory
    effective_endings: float | None  # where the objective is the return per episode
    step_range: float  # what the value would gain if all its steps went from the worst logged to the best
    vouched: float = 0.0  # the part of the unlogged cells' share for which cells with one row speak

    @property
    def thin(self) -> bool:
        return (
            self.effective_sample_size < self.least_sample_size or self.largest_weight_share > LARGEST_WEIGHT
        )

    def biases(self, cells: Tensor, weights: Tensor, policy: str) -> dict[str, BiasBound]:
        """Steps that the logs miss may go as well or as badly as any logged step.

        `cells` is the target's share of steps at each unlogged state and action, whose errors all policies
        share. The rest of what is unlogged belongs to this `policy` alone. `weights` are its d ρ.
        """
        rows, share = self.effective_sample_size, self.unlogged_share
        endless = self.effective_endings is not None and self.effective_endings < LEAST_ENDINGS
        if share > HOPELESS_SHARE or rows < HOPELESS_ROWS or endless:
            return {f"overlap of {policy}": BiasBound(down=math.inf, up=math.inf)}
        # The values have put those steps about midway, so they are off by up to half of the range.
        rest = cells.new_tensor([max(share - float(cells.sum()), 0)])
        halves = {"unlogged cells": (1 - self.vouched) * cells.float(), f"overlap of {policy}": rest}
        shares = {name: part / 2 for name, part in halves.items() if part.sum() > ROUNDING}
        if self.thin:
            # As for Good and Turing, what was missed weighs about as much as what was seen only just.
            squares = weights.float().square()
            shares["beside the heaviest rows"] = (
                (self.largest_weight_share + rows**-0.5) * squares / squares.sum().clamp_min(1e-30)
            )
        return {name: BiasBound(self.step_range * part) for name, part in shares.items()}


class UsualDoses:
    """How far doses ever lay from their state's mean. A strict logger varies them by less than a cell."""

    def __init__(self, data: Transitions, features: Representation) -> None:
        assert data.terms is not None and data.dose is not None
        measured = [place for place, axis in enumerate(data.terms.grid) if axis.knots and not axis.flat]
        points = data.dose.new_tensor(doses.points(data.terms.grid))
        dose = data.dose.clamp(points.amin(0), points.amax(0))[:, measured]
        centre, spread = dose.mean(0), dose.std(0).clamp_min(1e-300)
        points, dose = (points[:, measured] - centre) / spread, (dose - centre) / spread
        rows = subsample(len(data), DOSE_ROWS, 0, dose.device)
        means = features.apply(features.regress(data.state, dose, torch.ones_like(data.reward)))
        left = (dose - means[data.state])[rows]
        # Along each column, and along the directions in which the columns go together.
        axes = torch.cat(
            [torch.eye(len(measured)).to(left), torch.linalg.eigh(left.T @ left).eigenvectors], 1
        )
        self.points, self.means = points @ axes, means @ axes
        low, high = (left @ axes).quantile(left.new_tensor([NEVER / 10, 1 - NEVER / 10]), 0)
        self.low, self.high = low - doses.NEAR, high + doses.NEAR

    def strays(self, target: Tensor) -> Tensor:
        """1 at each state where the target's mean dose lies further out, and else 0."""
        left = target.mean(1) @ self.points - self.means
        return ((left < self.low) | (left > self.high)).any(1).double()


def unlogged_chance(data: Transitions, posterior: Posterior, target: Tensor) -> Tensor:
    """The chance that the target takes each action that the logs do not show at a state, [m, A]."""
    behaviour = posterior.behaviour
    if posterior.graded:
        # In the tails of a continuous confounder some action always vanishes, and the basis bridges that.
        behaviour = (posterior.prior @ behaviour)[:, None]
    missing = behaviour < NEVER
    if data.dose is not None:
        missing = _never_given(data, behaviour)
    elif data.discrete:
        cells = torch.bincount(data.state * data.actions + data.action, minlength=len(target) * data.actions)
        cells = cells.view(len(target), 1, -1)
        rare = missing | (behaviour < RULED_OUT * (posterior.prior @ posterior.behaviour)[:, None])
        missing = (rare & (behaviour * cells.sum(2, keepdim=True) < 10)) | (cells == 0)
    else:
        missing = missing | _never_in_category(data)[:, None]
    chance = target * missing
    return posterior.prior @ chance if chance.shape[1] > 1 else chance[:, 0]


def withheld_chance(data: Transitions, posterior: Posterior, target: Tensor) -> Tensor:
    """As `unlogged_chance`. Exact ratios make up for what is missing by chance, so only the rest counts."""
    rows = torch.bincount(data.action, minlength=data.actions)
    missing = posterior.behaviour[:, 0] < (RULED_OUT * rows / len(data)).clamp(max=NEVER)
    return target[:, 0] * (missing | _never_in_category(data))


def _never_in_category(data: Transitions) -> Tensor:
    """[m, A]: what is never done in one of a state's categories, as after some last action.

    A smooth π_b lends such an action the chances that it has elsewhere.
    """
    usual = torch.bincount(data.action, minlength=data.actions) / len(data)
    missing = torch.zeros(len(data.states), data.actions, dtype=torch.bool, device=usual.device)
    for size, column in zip(data.state_sizes, data.states.T, strict=True):
        if size:
            cells = torch.bincount(
                column.long()[data.state] * data.actions + data.action, minlength=size * data.actions
            )
            cells = cells.view(size, -1)
            missing |= ((cells == 0) & (cells.sum(1, keepdim=True) * usual >= EXPECTED_ROWS))[column.long()]
    return missing


def _never_given(data: Transitions, behaviour: Tensor) -> Tensor:
    """A dose's weights spill into the cells beside it, so a cell is not missing merely for being small."""
    rows = torch.bincount(data.action, minlength=data.actions).double()
    usual = rows / len(data)
    missing = (behaviour < (RULED_OUT * usual).clamp(max=NEVER)) | (rows < FEWEST_ROWS)
    if data.discrete:
        cells = torch.bincount(data.state * data.actions + data.action, minlength=behaviour[:, 0].numel())
        cells = cells.view(len(behaviour), 1, -1)
        visits = cells.sum(2, keepdim=True)
        missing = missing | (cells == 0) & ((visits * usual >= FEWEST_ROWS) | (visits < data.actions))
    return missing


def overlap(
    data: Transitions,
    posterior: Posterior,
    never: Tensor | None,
    ratio: Tensor,
    estimate: DoublyRobust,
    episodes: bool,
    exact: bool = False,
) -> tuple[Overlap, Tensor]:
    """With the `cells` for its biases. `never` is each state's chance of an action logged nowhere."""
    rows, values = data.presence, estimate.values
    visits, weights = rows * ratio, estimate.weights
    if values.visits is not None:
        # Where overlap fails the game fails too, and its d stays among the states that the logs know well.
        visits = values.visits
        weights = (visits / rows)[data.state] * data.weight * data.outcome_weight * estimate.importance
    visits, never = visits / visits.sum().clamp_min(1e-300), 0 * visits if never is None else never
    unlogged = (withheld_chance if exact else unlogged_chance)(data, posterior, estimate.target)
    cells = (visits * (1 - never))[:, None] * unlogged
    share = float(cells.sum() + visits @ never) + estimate.stranded
    if data.follow_up and values.visits is None:
        # A fitted d may shun the states at which no outcome is seen, so they count as often as logged.
        share = max(share, float(data.mean(estimate.importance * (data.follow_up.stranded & ~data.seen))))
    # E[ρ] is 1 less the chance of actions that a level never takes, however the propensities were fitted.
    usual = data.mean(estimate.importance)
    lacking = 1 - float(usual + 3 * (data.weight * (estimate.importance - usual)).std() / len(data) ** 0.5)
    share = max(share, lacking) if posterior.propensities_logged or lacking > HOPELESS_SHARE else share
    mass = float(weights.sum())
    effective = effective_rows(weights)
    # However many rows reach an ending, they tell nothing if the target is almost never among them.
    ending = weights[data.terminal]
    endings = effective_rows(ending) if ending.sum() > 1e-6 * mass else 0.0
    largest = float(weights.max()) / mass if mass > 0 else 1.0
    sample = data.take(subsample(len(data), 10_000, 0, rows.device))
    relative = values.state_values.view(len(ratio), -1).mean(1)
    steps = sample.reward + relative[sample.next_state] * ~sample.terminal - relative[sample.state]
    low, high = steps.quantile(steps.new_tensor([0.01, 0.99]))
    least = max(LEAST_ROWS, LEAST_ROW_SHARE * min(len(data), 200_000))
    step_range = float(high - low) / estimate.cost
    return Overlap(
        effective,
        least,
        largest,
        min(share, 1.0),
        estimate.stranded,
        endings if episodes else None,
        step_range,
        _vouched(data, posterior, visits, estimate.target, cells),
    ), cells


def _vouched(data: Transitions, posterior: Posterior, visits: Tensor, target: Tensor, cells: Tensor) -> float:
    """Cells that are empty by chance weigh about as much as those with one row, which show how to fill them.

    Any more are empty because the logger never goes there.
    """
    if not data.discrete or data.dose is not None:
        return 0.0
    rows = torch.bincount(data.state * data.actions + data.action, minlength=cells.numel()).view_as(cells)
    mass = visits[:, None] * (posterior.prior @ target if target.shape[1] > 1 else target[:, 0])
    return float(mass[rows == 1].sum().minimum(cells[rows == 0].sum()) / cells.sum().clamp_min(1e-300))
