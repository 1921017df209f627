"""Everything that is found out about one policy: its inference, its diagnostics and its warnings."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from torch import Tensor

from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.diagnostics import checks
from torchope.diagnostics.returns import ReturnGap
from torchope.diagnostics.rewards import reward_checks
from torchope.estimators.estimands import Estimand
from torchope.features.grouping import fingerprint
from torchope.inference.interval import Inference
from torchope.inference.limits import Limits
from torchope.inference.sampling import SamplingError
from torchope.model.bridging import NOTABLE, Bridged, bridged
from torchope.model.cautions import fit_checks
from torchope.model.estimation import answer, answer_under, inferred
from torchope.model.fitted import Fitted
from torchope.model.items import ForItems
from torchope.model.nuisances import Nuisances
from torchope.model.others import weighted_estimates
from torchope.model.showing import Grid, for_report, on_board
from torchope.model.support import supported
from torchope.model.targets import estimand_of
from torchope.policies import Target
from torchope.training.board import Board

Entry = dict[str, Any]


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

    def tested(self, tests: list[checks.Check], figures: Entry, error: SamplingError) -> "Assessment":
        """With further checks and diagnostics, and the error that it has after them."""
        details = self.details and self.details | {
            "standard_error": error.standard_error,
            "diagnostics": self.details["diagnostics"] | {test.name: test.value for test in tests} | figures,
            "checks": self.details["checks"] + _listed(tests),
        }
        return replace(self, tests=(*self.tests, *tests), details=details)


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
    one = one.tested(both.tests, {"bridge_share": both.share}, both.answer.error)
    return replace(one, bridge=both.bridge.within(limits), bridge_share=both.share)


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
    plain, tests = supported(fitted, target, estimand, settings, found, key, whole.error if whole else None)
    inference, error = found.spanned(plain), plain.error
    if whole:
        return Assessment(target.name, key, inference, plain, tests=tuple(tests))
    ratio = nuisances.nodes.at_states(score.ratio)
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


def _listed(tests: list[checks.Check]) -> list[Entry]:
    return [{name: field for name, field in asdict(test).items() if name != "code"} for test in tests]
