"""Everything that is reported about one policy."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchope._board import Board
from torchope._diagnostics import checks, sensitivity
from torchope._diagnostics.overlap import Overlap, overlap, unlogged_chance
from torchope._errors import TorchopeError
from torchope._estimators.balancing import Balance, balance
from torchope._estimators.baselines import baselines
from torchope._estimators.intervals import Errors
from torchope._estimators.objective import Objective
from torchope._estimators.paper import MAX_STATES, paper_path
from torchope._evaluation.estimate import Estimated, estimate
from torchope._evaluation.fitted import Fitted
from torchope._policies import Target
from torchope._ratio.game import violation
from torchope._ratio.moment import Flow
from torchope._runtime import Runtime
from torchope._settings import Settings

Entry = dict[str, Any]
SENSITIVITY_ROWS = 200_000


@dataclass(frozen=True, eq=False)
class Assessed:
    """A policy's entry in the result, and what its differences from others need."""

    entry: Entry
    errors: Errors
    slack: float  # for poor overlap
    stakes: Tensor | None  # on `sensitivity_rows`
    rivals: list[float]  # the shifts of the estimate under the rival models


def sensitivity_rows(fitted: Fitted) -> slice:
    return slice(None, None, len(fitted.data) // (SENSITIVITY_ROWS + 1) + 1)


def probabilities_of(fitted: Fitted, target: Target, ignoring: bool = False) -> Tensor:
    """[m, K or 1, A]. With the confounder ignored, a target is averaged over the labels' frequencies."""
    table = torch.as_tensor(np.require(target.probabilities, float, "CW"), device=fitted.data.row.device)
    levels, labels = table.shape[1], fitted.logs._rows.confounder
    if levels == 1:
        return table
    if fitted.levels is None or len(fitted.levels) != levels:
        raise TorchopeError(
            f"The policy {target.name} depends on the confounder, and this model's levels have no names. Label "
            "some rows in a `confounder` column (env.labeled in a simulated world), with latent.kind=discrete."
        )
    if not ignoring and fitted.settings.latent != "none":
        return table
    shares = fitted.posterior.prior
    if labels is not None and fitted.settings.latent in ("neural", "none") and not np.isnan(labels).all():
        shares = table.new_tensor(np.bincount(labels[~np.isnan(labels)].astype(int), minlength=levels))
    return (shares / shares.sum() @ table)[:, None]


def main_estimate(fitted: Fitted, target: Target, settings: Settings, runtime: Runtime) -> Estimated:
    game = (runtime, target.name) if settings.ratio == "game" else None
    main = estimate(fitted.belief, probabilities_of(fitted, target), settings, game)
    if fitted.learned is None:
        return main
    influence = fitted.learned.tangent.influence(main.headline.stakes, float(main.headline.scores.var()))
    return replace(main, headline=main.headline.including(influence))


def assess(
    fitted: Fitted, target: Target, settings: Settings, runtime: Runtime, grid: tuple[int, int] | None
) -> Assessed:
    data, posterior, table = fitted.data, fitted.posterior, probabilities_of(fitted, target)
    main = main_estimate(fitted, target, settings, runtime)
    found, value = main.headline, main.headline.value
    errors = fitted.clusters.errors(found.scores, found.start_scores, found.guesswork)
    unlogged = None if target.unlogged is None else table.new_tensor(target.unlogged)
    cover = overlap(data, unlogged_chance(data, posterior, table, unlogged), main.ratio, main.values, found)
    rivals = [estimate(belief, table, settings).headline.value - value for belief in fitted.rival_beliefs]
    low, high = errors.interval(value, cover.slack)
    hidden = len(posterior.prior) > 1
    stakes = found.stakes[sensitivity_rows(fitted)].clone() if hidden else None
    action_shares = _action_shares(fitted, table, main.ratio)
    # The rows' stakes and values are the largest tensors here, and the other estimators need the room.
    main = replace(
        main, values=replace(main.values, taken=table[:0]), headline=replace(found, stakes=table[:0])
    )
    del found

    balanced = balance(data, posterior, table, main.ratio, fitted.features, settings.weights == "simplex")
    tests = _checks(fitted, main, cover, balanced, settings)
    entry = {
        "name": target.name,
        "estimate": value,
        "interval": [low + min([0, *rivals]), high + max([0, *rivals])],
        "standard_error": errors.standard_error,
        "truth": target.truth,
        "truth_error": target.truth_error,
        "estimates": _other_estimates(fitted, target, settings, main, balanced, cover.slack),
        "diagnostics": {test.name: test.value for test in tests},
        "checks": [{name: own for name, own in asdict(test).items() if name != "code"} for test in tests],
        "warnings": _warnings(fitted, tests, settings, value, rivals),
        "sensitivity": None if stakes is None else _sensitivity(fitted, stakes, value, rivals),
        "histograms": {
            "ratio": _histogram(main.ratio[data.state]),
            "weights": _histogram(main.headline.weights),
        },
        "action_shares": action_shares,
    }
    if runtime.folder:
        _show(fitted, target.name, main, balanced, runtime, grid)
    return Assessed(entry, errors, cover.slack, stakes, rivals)


def _checks(
    fitted: Fitted, main: Estimated, cover: Overlap, balanced: Balance, settings: Settings
) -> list[checks.Check]:
    def missed(rows: Flow) -> checks.Check:
        found = violation(rows, lambda state: main.ratio[state], fitted.features, settings.moment)
        return checks.violation_check(*found, settings, held_out=rows is main.held_out)

    tests = [
        *checks.overlap_checks(cover),
        *checks.balance_checks(balanced.imbalance, balanced.bias_bound, float(fitted.data.reward.std())),
        missed(main.held_out),
    ]
    if settings.ratio == "game":
        tests.append(missed(main.sample))
    if fitted.learned:
        tests.append(checks.likelihood_check(fitted.findings.unfinished))
    if fitted.persistence:
        tests.append(checks.persistence_check(fitted.persistence))
    return tests


def _warnings(
    fitted: Fitted, tests: list[checks.Check], settings: Settings, value: float, rivals: list[float]
) -> list[Entry]:
    messages = checks.warnings_of(tests)
    if fitted.findings.doubt:
        messages["identification"] = fitted.findings.doubt
        if rivals:
            ends = f"{value + min([0, *rivals]):.4g} to {value + max([0, *rivals]):.4g}"
            messages["identification"] += f" Models that fit about equally well give from {ends}."
    return [{"code": code, "message": message} for code, message in sorted(messages.items(), reverse=True)]


def _other_estimates(
    fitted: Fitted, target: Target, settings: Settings, main: Estimated, balanced: Balance, slack: float
) -> Entry:
    data, posterior, table = fitted.data, fitted.posterior, probabilities_of(fitted, target)
    objective = Objective(settings.objective, settings.gamma)
    alive, average = (~data.terminal).double(), settings.objective == "average"
    cost = 1.0 if average else float(balanced.weights @ objective.cost(alive)) / len(data)
    values = {"balanced": float(balanced.weights @ data.reward) / len(data) / cost} if cost > 0 else {}
    if average and data.discrete and len(data.states) <= MAX_STATES:
        ratio, own = paper_path(data, posterior, table)
        values["paper"] = float(own.weights @ data.reward) / len(data)
    else:
        ratio, own = main.ratio, balanced
    if settings.baselines:
        values |= baselines(data, posterior, table, ratio, own.weights, settings.seed)
    del own, alive
    naive = main.headline
    if settings.latent != "none":
        naive = estimate(fitted.naive, probabilities_of(fitted, target, ignoring=True), settings).headline
    ends = fitted.clusters.errors(naive.scores, naive.start_scores, naive.guesswork).interval(
        naive.value, slack
    )
    others = {
        name: {"value": value, "interval": None} for name, value in values.items() if np.isfinite(value)
    }
    return others | {"unadjusted": {"value": naive.value, "interval": ends}}


def _sensitivity(fitted: Fitted, stakes: Tensor, value: float, rivals: list[float]) -> Entry:
    posterior = fitted.posterior
    fall, rise = sensitivity.slopes(stakes, posterior.signed[sensitivity_rows(fitted)], posterior.prior)
    return {
        "errors": sensitivity.ERRORS,
        "low": [value - fall * error for error in sensitivity.ERRORS],
        "high": [value + rise * error for error in sensitivity.ERRORS],
        "model_range": [value + min([0, *rivals]), value + max([0, *rivals])] if rivals else None,
    }


def _action_shares(fitted: Fitted, table: Tensor, ratio: Tensor) -> Tensor:
    presence = torch.bincount(fitted.data.state, minlength=len(ratio)) * ratio
    acting = fitted.posterior.prior @ table if table.shape[1] > 1 else table[:, 0]
    return presence @ acting / presence.sum().clamp_min(1e-300)


def _histogram(values: Tensor) -> Entry:
    counts, edges = np.histogram(values.cpu().numpy(), 30, (0.0, max(float(values.max()), 1.0)))
    return {"edges": edges, "counts": counts}


def _show(
    fitted: Fitted,
    name: str,
    main: Estimated,
    balanced: Balance,
    runtime: Runtime,
    grid: tuple[int, int] | None,
) -> None:
    with Board(runtime.folder) as board:
        board.histogram(f"{name}/ratio", main.ratio[fitted.data.state])
        board.histogram(f"{name}/weights", main.headline.weights)
        board.histogram(f"{name}/balancing_weights", balanced.weights)
        if grid:
            cells = main.ratio.new_full((grid[0] * grid[1],), torch.nan)
            names = torch.tensor(fitted.logs._rows.state_columns[0].categories, device=cells.device)
            cells[names[fitted.data.states[:, 0].long()]] = main.ratio
            board.grid(f"{name}/ratio_over_the_grid", cells.view(grid))
