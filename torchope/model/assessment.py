"""Everything that is reported about one policy."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from torch import Tensor

from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.diagnostics import checks, sensitivity
from torchope.diagnostics.extrapolation import extrapolation
from torchope.diagnostics.overlap import overlap, unlogged_chance
from torchope.diagnostics.rewards import reward_checks
from torchope.estimators.balancing.weights import Balance
from torchope.estimators.intervals import Errors
from torchope.model.doubts import Rival, doubted, rivals_of, spanning
from torchope.model.estimate import Estimated, main_estimate, second_estimate
from torchope.model.fitted import Fitted
from torchope.model.others import unadjusted, weighted_estimates
from torchope.model.showing import Grid, for_report, on_board
from torchope.model.timing import step_notes, step_warnings
from torchope.policies import Target
from torchope.training.board import Board

Entry = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Assessed:
    """A policy's entry in the result, and what its differences from others need."""

    entry: Entry
    errors: Errors
    slack: float  # for poor overlap
    stakes: Tensor | None  # on the rows of `Fitted.sample`
    rivals: list[Rival]  # the other models, then the long run as estimated, and last the labels


def assess(
    fitted: Fitted, targets: list[Target], settings: Settings, runtime: Runtime, grid: Grid
) -> list[Assessed]:
    # Every policy is checked before any is trained for.
    tables = [fitted.policy(target, settings) for target in targets]
    # A headline's tensors of one entry a row are let go before other estimators make their own.
    found = [_assess_headline(fitted, target, settings, runtime, grid) for target in targets]
    rivals = rivals_of(fitted, tables, settings, [own.entry["estimate"] for own in found])
    return [_completed(fitted, settings, *own) for own in zip(targets, found, rivals, strict=True)]


def _completed(
    fitted: Fitted, settings: Settings, target: Target, assessed: Assessed, models: list[Rival]
) -> Assessed:
    entry, rivals = assessed.entry, models + assessed.rivals
    plain = {"value": entry["estimate"], "interval": entry["interval"]}
    if settings.latent != "none":
        plain = unadjusted(fitted, target, settings, assessed.slack)
    entry = entry | {"estimates": entry["estimates"] | {"unadjusted": plain}}
    entry["interval"] = spanning(entry["estimate"], assessed.errors, assessed.slack, rivals)
    return replace(assessed, entry=doubted(entry, fitted, models), rivals=rivals)


def _assess_headline(
    fitted: Fitted, target: Target, settings: Settings, runtime: Runtime, grid: Grid
) -> Assessed:
    main = main_estimate(fitted, target, settings, runtime)
    data, posterior, table = fitted.data, fitted.posterior, main.target
    found, errors = main.headline, fitted.errors(main.headline)
    chance = unlogged_chance(data, posterior, table, fitted.unlogged(target, settings))
    cover = overlap(
        data,
        chance,
        main.ratio,
        main.values,
        found,
        settings.objective == "episode",
        posterior.tilt is not None,
    )
    stakes = found.stakes.index_select(0, fitted.sample) if len(posterior.prior) > 1 else None
    second = second_estimate(fitted.belief, fitted.policy(target, settings), settings, main)
    beyond = extrapolation(data, found, errors.standard_error, second)
    errors, slack = errors.widened(beyond.disagreement or 0.0), cover.slack + beyond.slack
    # With E[d] = 1 the weights have mean 1, and follow any offset of the rewards.
    unit = main.ratio / data.mean(main.ratio[data.state]).clamp_min(1e-300)
    balanced = fitted.belief.balancer.balance(table, unit, settings.weights == "simplex")
    tests = [*checks.overlap_checks(cover), *checks.extrapolation_checks(beyond)]
    tests += _fit_checks(fitted, main, errors, balanced, settings)
    tests += reward_checks(data, found) + checks.label_checks(main.label_share or 0.0, main.label_rows)
    tests += checks.settling_checks(main.settled_share)
    if runtime.folder:
        with Board(runtime.folder) as board:
            weights = {"weights": found.weights, "balancing_weights": balanced.weights}
            on_board(board, fitted, target.name, main.ratio, weights, grid)
    warnings = [*(("policy", text) for text in target.cautions), *checks.warnings_of(tests).items()]
    warnings += step_warnings(fitted, settings)
    notes = [*(("policy", text) for text in target.notes), *step_notes(fitted, settings)]
    entry = {
        "name": target.name,
        "estimate": found.value,
        "interval": errors.interval(found.value, slack),
        "standard_error": errors.standard_error,
        "truth": target.truth,
        "truth_error": target.truth_error,
        "estimates": weighted_estimates(fitted, main, settings, balanced),
        "diagnostics": {test.name: test.value for test in tests},
        "checks": [{name: own for name, own in asdict(test).items() if name != "code"} for test in tests],
        "warnings": [{"code": code, "message": text} for code, text in warnings],
        "notes": [{"code": code, "message": text} for code, text in notes],
        "sensitivity": None if stakes is None else _sensitivity(fitted, stakes, found.value),
        **for_report(fitted, table, main.ratio, found.weights),
    }
    if main.label_share is not None:
        entry["diagnostics"] |= {"label_share": main.label_share, "label_reach": main.label_reach}
    if (valued := fitted.belief.valued(settings)).learned and valued.trial:
        entry["diagnostics"]["network_gain"] = valued.trial.gain
    if (learned := fitted.confounder.learned) and learned.network.trunk is not None:
        # Only the last layers are corrected for unfinished training, and those below may hide as much again.
        errors = errors.widened(found.shift / 2)
    return Assessed(
        entry,
        errors,
        slack,
        stakes,
        [Rival(main.settled_shift + shift, errors) for shift in (0, main.label_shift)],
    )


def _fit_checks(
    fitted: Fitted, main: Estimated, errors: Errors, balanced: Balance, settings: Settings
) -> list[checks.Check]:
    tests = checks.balance_checks(balanced.imbalance, balanced.bias_bound, float(fitted.data.reward.std()))
    # A horizon's d meets its moments by construction.
    if main.learner:
        for held_out in (True, False) if settings.ratio == "game" else (True,):
            tests.append(checks.violation_check(*main.learner.violation(held_out), settings, held_out))
    if fitted.confounder.learned:
        tests.append(checks.likelihood_check(fitted.confounder.findings.unfinished, fitted.data.discrete))
        tests.append(checks.correction_check(main.headline.value, main.headline.shift, errors.standard_error))
    if fitted.posterior.follows_state:
        tests.append(checks.assumptions_check())
    if fitted.persistence:
        tests.append(checks.persistence_check(fitted.persistence))
    if fitted.memory:
        tests += checks.memory_checks(fitted.memory)
    return tests


def _sensitivity(fitted: Fitted, stakes: Tensor, value: float) -> Entry:
    fall, rise = fitted.slopes(stakes)
    return {
        "errors": sensitivity.ERRORS,
        "low": [value - fall * error for error in sensitivity.ERRORS],
        "high": [value + rise * error for error in sensitivity.ERRORS],
        "model_range": None,
    }
