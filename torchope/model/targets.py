"""A target policy laid over the model's states, as an estimand."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.base.settings import Settings
from torchope.diagnostics.steps import is_course
from torchope.estimators.estimands import Estimand, Horizon, LongRun, Schedule
from torchope.estimators.objective import Objective
from torchope.features.transitions import Transitions
from torchope.logs.periods import Periods
from torchope.model.fitted import Fitted
from torchope.policies import Target
from torchope.policies.target import Recall, Stepping

FAR = 10_000  # steps, over which a policy must stay the same for an objective with no end


def estimand_for(policy: Schedule, settings: Settings) -> Estimand:
    if settings.steps:
        return Horizon(policy, settings.steps)
    return LongRun(policy, Objective(settings.objective, settings.gamma))


def estimand_of(fitted: Fitted, target: Target, settings: Settings, ignoring: bool = False) -> Estimand:
    """`ignoring` the confounder, a target that reads it is averaged over the labels' frequencies."""
    data, states = fitted.data, np.arange(len(target.probabilities))
    course = fitted.clock is not None and is_course(data, fitted.clock)
    at_states = _placing(data, target)
    latest = [at_states(_table(fitted, target, ignoring))]

    def by_step(step: int) -> Tensor:
        table = at_states(_table(fitted, target.at(step, states), ignoring))
        latest[0] = latest[0] if torch.equal(table, latest[0]) else table
        return latest[0]

    def laid(schedule: Schedule, amounts: Tensor | None = None) -> Estimand:
        if data.off_the_grid and amounts is None:
            raise TorchopeError(
                f"With an action of this many columns, the policy {target.name} must be code that names its "
                "amounts, and reads neither the step nor the natural action. Give a function or a module."
            )
        responses = schedule if target.reads_natural else None
        estimand = replace(estimand_for(schedule, settings), responses=responses, amounts=amounts)
        return estimand.under(fitted.posterior)

    # Unless a course ends, an objective with no horizon runs on past the logs.
    if target.varies(settings.steps or max(data.steps_seen, 0 if course else FAR)):
        if settings.steps:
            return laid(by_step)
        if not course:
            raise TorchopeError(
                f"The policy {target.name} depends on the step, and these logs are no course that ends at a "
                "fixed step. Use objective=horizon with horizon=N, or give the state a column for what the "
                "policy needs to know of the step."
            )
        latest[0] = _along_the_course(fitted, target, ignoring)
    elif target.amounts is not None and not target.reads_natural:
        return laid(lambda _: latest[0], at_states(data.reward.new_tensor(target.amounts)))
    return laid(lambda _: latest[0])


def over_periods(target: Target, periods: Periods | None) -> Target:
    """Asked once a logged row, and keeping to its answer until the row stops."""
    if periods is None:
        return target

    def held(asked: Target, states: np.ndarray) -> Target:
        action = periods.in_force[states]
        kept = np.eye(asked.probabilities.shape[2])[action, None]
        probabilities = np.where(action[:, None, None] < 0, asked.probabilities, kept)
        unlogged = None if asked.unlogged is None else asked.unlogged * (action < 0)
        return replace(asked, probabilities=probabilities, unlogged=unlogged)

    def at(step: int, states: np.ndarray) -> Target:
        return held(target.at(step, periods.logged_state[states]), states)

    first = replace(target, stepping=None).at(0, periods.logged_state)
    stepping = target.stepping and Stepping(target.stepping.varies, at)
    return replace(held(first, np.arange(len(periods.in_force))), stepping=stepping)


def never_logged(fitted: Fitted, target: Target, settings: Settings) -> Tensor | None:
    """At each state, the chance of actions that are nowhere in the logs, at the step that has most."""
    data, states = fitted.data, np.arange(len(target.probabilities))
    steps, most = settings.steps or int(data.step.max()) + 1, data.reward.new_zeros(len(data.states))
    at_states = _placing(data, target)
    for policy in (target.at(step, states) for step in range(steps)) if target.varies(steps) else [target]:
        if policy.unlogged is not None:
            most = most.maximum(at_states(most.new_tensor(policy.unlogged)))
        if data.dose is not None:
            most = most.maximum(fitted.usual_doses.strays(at_states(_table(fitted, policy, True))))
    return most if most.any() else None


def placed(fitted: Fitted, target: Target) -> Tensor:
    """At the first step, [the model's states, 1, A]."""
    return _placing(fitted.data, target)(_table(fitted, target, True))


def _along_the_course(fitted: Fitted, target: Target, ignoring: bool) -> Tensor:
    """Each state holds its step, and the policy is asked at that."""
    data = fitted.data
    places = places_of(data, target.recall)
    assert places is not None
    clock, order = data.states[:, -1].long().sort(stable=True)
    parts = places[order].split(torch.bincount(clock).tolist())
    asked = (target.at(step, states.cpu().numpy()) for step, states in enumerate(parts) if len(states))
    tables = [_table(fitted, policy, ignoring) for policy in asked]
    levels = max(table.shape[1] for table in tables)
    return torch.cat([table.expand(-1, levels, -1) for table in tables])[order.argsort()]


def _table(fitted: Fitted, target: Target, ignoring: bool) -> Tensor:
    """[the logs' states, K or 1, A]"""
    table = torch.as_tensor(
        np.require(target.probabilities, float, ["C", "W"]), device=fitted.data.row.device
    )
    if table.shape[1] == 1 or target.reads_natural:
        return table
    if len(fitted.confounder.levels or ()) != table.shape[1]:
        raise TorchopeError(
            f"The policy {target.name} depends on the confounder, and this model's levels have no names. "
            "Label some rows in a `confounder` column (env.labeled in a simulated world), and use "
            "latent.kind=discrete."
        )
    return (fitted.frequencies @ table)[:, None] if ignoring or fitted.settings.latent == "none" else table


def places_of(data: Transitions, recall: Recall | None) -> Tensor | None:
    """For each of the model's states, its row in a target's probabilities. None if they are in step."""
    if recall is None:
        return data.logged_state
    now, after = (
        torch.as_tensor(side, device=data.row.device)[data.row] for side in (recall.now, recall.after)
    )
    places = now.new_zeros(len(data.states))
    places[data.next_state[data.arrived]] = after[data.arrived]
    return places.index_put_((data.state,), now)


def _placing(data: Transitions, target: Target) -> Callable[[Tensor], Tensor]:
    """From values at the target's rows to those at the model's states."""
    places = places_of(data, target.recall)
    return lambda values: values if places is None else values[places]
