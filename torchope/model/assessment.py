"""Everything that is found out about one policy: its inference, its diagnostics and its warnings.

The error of the values' features shows in no row. A refit on other features moves the estimate by Δ. If two
fits each err with the variance σ², and correlate by r ≤ ½, then E[Δ²] = 2σ² (1 − r) ≥ σ². So Δ is its
loading.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from torch import Tensor

from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.diagnostics import checks
from torchope.diagnostics.extrapolation import extrapolation
from torchope.diagnostics.overlap import LEAST_ROWS, overlap
from torchope.diagnostics.returns import ReturnGap
from torchope.diagnostics.rewards import reward_checks
from torchope.estimators.estimands import Estimand
from torchope.estimators.roughness import path_error
from torchope.estimators.values.neural.actions import logged_doses
from torchope.estimators.weighting import self_normalised
from torchope.features.grouping import fingerprint
from torchope.inference.interval import BiasBound, Inference
from torchope.inference.limits import Limits
from torchope.inference.sampling import SamplingError
from torchope.latent.uncertainty.delta_method import SECOND_ORDER
from torchope.model.bridging import NOTABLE, Bridged, bridged
from torchope.model.cautions import fit_checks
from torchope.model.estimation import Answer, answer, answer_under, estimate, inferred
from torchope.model.fitted import Fitted
from torchope.model.items import ForItems
from torchope.model.nuisances import Nuisances
from torchope.model.others import weighted_estimates
from torchope.model.showing import Grid, for_report, on_board
from torchope.model.targets import estimand_for, estimand_of, never_logged
from torchope.model.weighting import towards_weighting
from torchope.policies import Target
from torchope.results.wording import LOGGING
from torchope.training.board import Board

Entry = dict[str, Any]

FEATURES, PATHS, RETURNS = "features of the values", "paths", "logged returns"
# Each takes another pass over the rows, so a part of a value has them in the same proportion as the whole.
BORROWED = (FEATURES, PATHS, SECOND_ORDER)


@dataclass(frozen=True, eq=False)
class Assessment:
    name: str
    key: str  # the same for two policies that are the same
    inference: Inference
    unadjusted: Inference  # with the confounder ignored
    models: tuple[float, ...] = ()  # the estimates under the other models of the identified set
    gradient: Tensor | None = None  # of the score in the posterior, on the rows of `Fitted.sample`
    tests: tuple[checks.Check, ...] = ()
    details: Entry | None = None  # fields of its entry in the result
    by_stage: Tensor | None = None  # as in `DoublyRobust`
    error: SamplingError | None = None  # of the doubly robust estimate alone
    bridge: Inference | None = None
    bridge_share: float = 0.0  # how far the inference rests on it
    returns: ReturnGap | None = None  # of the logging policy

    @property
    def moved_by_bridge(self) -> bool:
        return self.bridge_share > NOTABLE or any(
            test.code == "roles" and not test.passed for test in self.tests
        )


def assess(
    fitted: Fitted,
    targets: list[Target],
    settings: Settings,
    runtime: Runtime,
    grid: Grid,
    wholes: list[Assessment] | None = None,
    bridging: bool = True,
) -> list[Assessment]:
    """For a part of each of some `wholes`, it is brief: just the inference, and the checks of overlap."""
    if len(targets) > 1 and targets[0].items:
        # Over a catalogue, each has nuisances of its own.
        return [
            assess(fitted, [target], settings, runtime, grid, wholes and [wholes[place]], bridging)[0]
            for place, target in enumerate(targets)
        ]
    fitted = ForItems.of(fitted, targets[0])
    # Every policy is checked before any is trained for.
    estimands = [estimand_of(fitted, target, settings) for target in targets]
    if fitted.by_bridge:
        # d then serves only the checks of overlap and the unadjusted estimate.
        settings = replace(settings, ratio="kernel")
    fitted.nuisances.train_network(settings, runtime, estimands, brief=wholes is not None)
    # An estimate's tensors of one entry a row are let go before other estimators make theirs.
    found = [
        _assess(fitted, target, estimand, settings, runtime, grid, wholes[place] if wholes else None)
        for place, (target, estimand) in enumerate(zip(targets, estimands, strict=True))
    ]
    # Each model of the identified set is worked out once, and serves every policy before it is let go.
    models = [
        [_plainly(fitted, nuisances, estimand, settings) for estimand in estimands]
        for nuisances in fitted.identified_set()
    ]
    limits, assessments = Limits.of(fitted.data, estimands[0].most_rewards), []
    for one, target, estimand, *answers in zip(found, targets, estimands, *models, strict=True):
        plain = one.unadjusted
        if (bridging or not wholes) and fitted.naive is not fitted.nuisances:
            ignoring = estimand_of(fitted, target, settings, ignoring=True)
            plain = _plainly(fitted, fitted.naive, ignoring, settings).allowing(plain.biases)
        inference = one.inference.spanning({f"model {place}": other for place, other in enumerate(answers)})
        others = tuple(other.centre for other in answers)
        if bridging and (both := bridged(fitted, estimand, settings, runtime, inference, plain)):
            inference, one = both.answer, _with_bridge(one, both, limits)
        assessments.append(
            replace(one, inference=inference.within(limits), unadjusted=plain.within(limits), models=others)
        )
    return assessments


def with_more_history(
    fitted: Fitted, targets: list[Target], settings: Settings, runtime: Runtime, found: list[Assessment]
) -> list[Assessment]:
    """Each interval takes in its answer from a fit that remembers more."""
    others = assess(
        fitted, targets, replace(settings, ratio="kernel"), replace(runtime, folder=None), None, found
    )
    return [
        replace(one, inference=one.inference.spanning({"more history": other.inference}))
        for one, other in zip(found, others, strict=True)
    ]


def _with_bridge(one: Assessment, both: Bridged, limits: Limits) -> Assessment:
    one = _tested(one, both.tests, {"bridge_share": both.share}, both.answer.error)
    return replace(one, bridge=both.bridge.within(limits), bridge_share=both.share)


def _tested(one: Assessment, tests: list[checks.Check], figures: Entry, error: SamplingError) -> Assessment:
    details = one.details and one.details | {
        "standard_error": error.standard_error,
        "diagnostics": one.details["diagnostics"] | {test.name: test.value for test in tests} | figures,
        "checks": one.details["checks"] + _listed(tests),
    }
    return replace(one, tests=(*one.tests, *tests), details=details)


def _listed(tests: list[checks.Check]) -> list[Entry]:
    return [{name: field for name, field in asdict(test).items() if name != "code"} for test in tests]


def assess_logging(fitted: Fitted, settings: Settings, checking: bool = False) -> Assessment:
    """The policy that made the logs needs no confounder: its outcomes are what was logged."""

    def answered(nuisances: Nuisances) -> Answer:
        asked = replace(
            estimand,
            policy=lambda _: nuisances.posterior.behaviour,
            amounts=logged_doses(nuisances.data),
            natural=nuisances is logger,
        )
        return answer_under(fitted, nuisances, asked, settings)

    estimand = replace(estimand_for(lambda _: fitted.posterior.behaviour, settings), logging=checking)
    found = answered(logger := fitted.logger(settings))
    inference = found.spanned(inferred(fitted, found.score)).within(
        Limits.of(fitted.data, estimand.most_rewards)
    )
    returns = None
    if checking and not fitted.by_bridge:
        # It must have the targets' states and actions, and any confounder that carries over.
        same = logger.data is fitted.data and fitted.posterior.carried_levels == 1
        gaps = (found if same else answered(fitted.nuisances)).score.gaps
        returns = None if gaps is None else ReturnGap.of(fitted.clusters, gaps)
        # Exact ratios need no allowance for the values.
        returns = returns and replace(returns, error=returns.error * (not fitted.posterior.exact))
    return Assessment(LOGGING, LOGGING, inference, inference, by_stage=found.score.by_stage, returns=returns)


def with_logged_returns(one: Assessment, logging: Assessment) -> Assessment:
    """With the error that the same machinery makes on the logging policy."""
    if logging.returns is None or one.error is None:
        return one
    test = logging.returns.check(float(one.inference.error.influence.norm()))
    error = one.inference.error.plus(f"{RETURNS} of {one.key}", logging.returns.error)
    return replace(_tested(one, [test], {}, error), inference=replace(one.inference, error=error))


def _assess(
    fitted: Fitted,
    target: Target,
    estimand: Estimand,
    settings: Settings,
    runtime: Runtime,
    grid: Grid,
    whole: Assessment | None,
) -> Assessment:
    data, posterior, nuisances = fitted.data, fitted.posterior, fitted.nuisances
    found = answer(fitted, estimand, settings, runtime, target.name, brief=whole is not None)
    score = found.score
    # The table does not say which of the actions that were never logged a policy takes.
    key = fingerprint(score.target, score.value, target.unlogged is not None and id(target.probabilities))
    ratio, never = nuisances.nodes.at_states(score.ratio), never_logged(fitted, target, settings)
    weighted = self_normalised(data, posterior, estimand)
    cover, cells = overlap(
        data, posterior, never, ratio, score, settings.objective == "episode", bool(weighted)
    )
    if fitted.by_bridge:
        # These weights are not the bridge's. What they show of unlogged steps holds for it too.
        endings = cover.effective_endings if data.moved.any() else None
        cover = replace(
            cover, effective_sample_size=math.inf, largest_weight_share=0.0, effective_endings=endings
        )
    if whole:
        # A part is meant to rest on a small share of the rows.
        cover = replace(cover, least_sample_size=LEAST_ROWS)
    refit, along = (None, 0.0) if whole else _refitted(fitted, estimand, settings, found)
    error = inferred(fitted, score).error
    beyond, biases = (
        extrapolation(
            data,
            score,
            math.hypot(error.standard_error, along),
            None if refit is None else float(refit.norm()),
        ),
        cover.biases(cells, score.weights, key),
    )
    if beyond.impossible:
        biases[f"overlap of {key}"] = BiasBound(down=math.inf, up=math.inf)
    error = (
        error.in_proportion(whole.error, BORROWED)
        if whole and whole.error
        else error.plus(FEATURES, 0.0 if refit is None else refit).plus(f"{PATHS} of {key}", along)
    )
    plain = towards_weighting(fitted, Inference(score.value, error, biases), weighted)
    tests = [*checks.overlap_checks(cover), *checks.extrapolation_checks(beyond)]
    if fitted.by_bridge:
        # The others are of weights and values that the answer does not use.
        tests = [test for test in tests if test.name in ("unlogged_share", "effective_endings")]
    if isinstance(fitted, ForItems):
        plain, tests = fitted.allowing(plain, tests, score, key)
    inference, error = found.spanned(plain), plain.error
    if whole:
        return Assessment(target.name, key, inference, plain, tests=tuple(tests))
    # With E[d] = 1 the weights have mean 1, and follow any offset of the rewards.
    unit = ratio / data.mean(ratio[data.state]).clamp_min(1e-300)
    balanced = nuisances.balancer.balance(score.target, unit, settings.weights == "simplex")
    if not fitted.by_bridge:
        tests += [
            *checks.balance_checks(balanced.imbalance, balanced.bias_bound, float(data.reward.std())),
            *(
                checks.violation_check(*size, settings, held_out)
                for held_out, size in found.violations.items()
            ),
            *fit_checks(fitted, score, error.standard_error),
            *checks.share_checks(found.diagnostics),
        ]
    tests += reward_checks(data, score)
    if runtime.folder:
        with Board(runtime.folder, runtime.evaluation) as board:
            weights = {"weights": score.weights, "balancing_weights": balanced.weights}
            on_board(board, fitted, target.name, ratio, weights, grid)
    diagnostics = {test.name: test.value for test in tests}
    diagnostics |= {name: share for name, share in found.diagnostics.items() if name.startswith("label")}
    if nuisances.chosen(settings).on_network and nuisances.network.trial:
        diagnostics["network_gain"] = nuisances.network.trial.gain
    details = {
        "standard_error": error.standard_error,
        "truth": target.truth,
        "truth_error": target.truth_error,
        "estimates": {} if fitted.by_bridge else weighted_estimates(fitted, score, ratio, settings, balanced),
        "diagnostics": diagnostics,
        "checks": _listed(tests),
        **for_report(fitted, score.target, ratio, score.weights),
    }
    gradient = score.gradient.index_select(0, fitted.sample) if len(posterior.prior) > 1 else None
    return Assessment(
        target.name, key, inference, plain, (), gradient, tuple(tests), details, score.by_stage, error=error
    )


def _plainly(fitted: Fitted, nuisances: Nuisances, estimand: Estimand, settings: Settings) -> Inference:
    found = answer_under(fitted, nuisances, estimand, settings)
    return found.spanned(inferred(fitted, found.score))


def _refitted(
    fitted: Fitted, estimand: Estimand, settings: Settings, found: Answer
) -> tuple[Tensor | None, float]:
    """How far the estimate moves with the same weights and other values, and a network's `path_error`."""
    data, score, chosen = fitted.data, found.score, fitted.nuisances.chosen(settings)
    refits = [
        estimate(other, estimand, replace(settings, values="kernel"), weights_of=(chosen, score))
        for other in fitted.nuisances.refits(settings)
    ]
    shifts = data.reward.new_tensor([refit.value - found.uncorrected for refit in refits])
    missed, along = [refit.missed for refit in refits if refit.missed is not None], 0.0
    if chosen.on_network and score.missed is not None:
        # The squares of a discount that sums to n sum to n / 2.
        steps = settings.steps or 2 * (
            len(data) / len(data.starts) if settings.objective == "average" else 1 / score.cost
        )
        along = path_error(score.missed, missed, score.weights, 1 / score.cost, steps)
    return shifts / len(refits) ** 0.5 if refits else None, along
