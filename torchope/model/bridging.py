"""One policy's value by the bridge, and one answer from that and the latent model's.

The bridge's weights have both signs, and grow where proxies are weak or the policy takes actions that some
level of the confounder never met. Once they leave fewer effective rows than any interval needs, the interval
is unbounded and the estimate is a guess. A priori a policy's mean reward is as far from the logs' as one
row's is, so weights worth n rows keep n / (n + 1) of that distance.

The model is wrong with the chance p of `combination`. Averaging over that moves its answer by p Δ towards the
bridge's, and adds p (1 − p) Δ² to the variance (Hoeting and others 1999).

What the bridge's terms cannot express has a negative control: with the proxies left out, they should give the
unadjusted estimate. The gap, as far as it is beyond chance, is a loading of the error.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import fmean

import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.diagnostics.checks import Check
from torchope.diagnostics.overlap import HOPELESS_ROWS, LEAST_ROWS
from torchope.estimators.bridge.equation import Bridge, Solution
from torchope.estimators.bridge.first_stage import long_run_error, strength_of
from torchope.estimators.estimands import Estimand, LongRun
from torchope.features.grouping import effective_rows
from torchope.features.transitions import EARLIER_PROXIES
from torchope.inference.combination import combination
from torchope.inference.interval import BiasBound, Inference
from torchope.inference.sampling import SamplingError, influence_by_cluster
from torchope.inference.tails import jumps
from torchope.latent.confounder import left_to_the_bridge, needs_the_bridge
from torchope.model.fitted import Fitted
from torchope.model.proximal import BESIDE, CHECKS, SPANS, STRONG, Proximal, required, takes_over, use_of
from torchope.results.wording import listed

LIKELY, NOTABLE = 0.5, 0.1  # a chance, and a share in the answer


@dataclass(frozen=True, eq=False)
class Bridged:
    answer: Inference  # from both routes
    bridge: Inference
    share: float  # the bridge's, in the answer
    tests: list[Check]


def with_bridge(fitted: Fitted) -> Fitted:
    """With the bridge's part in its answers settled."""
    settings, proximal = fitted.settings, fitted.proximal
    if fitted.by_bridge:
        required(proximal, settings)
    use, confounder = use_of(proximal, fitted.confounder, settings), fitted.confounder
    if takes_over(use, proximal, confounder, settings):
        confounder = left_to_the_bridge(fitted.data, fitted.features, settings.seed)
    fitted = replace(fitted, confounder=confounder, bridge_use=use)
    vars(fitted)["proximal"] = proximal
    return fitted


def bridged(
    fitted: Fitted,
    estimand: Estimand,
    settings: Settings,
    runtime: Runtime,
    model: Inference,
    unadjusted: Inference,
) -> Bridged | None:
    """None where there is no bridge for this policy."""
    proximal = required(fitted.proximal, settings) if fitted.by_bridge else fitted.proximal
    reads_confounder = estimand.responses is None and estimand.policy(0).shape[1] > 1
    if reads_confounder and fitted.by_bridge:
        raise TorchopeError(
            "A policy that depends on the confounder needs a model of it, and the bridge has none. Use "
            "latent=neural with no latent.outcome_proxies."
        )
    if proximal is None or reads_confounder or not (proximal.goes_on or settings.steps == 1):
        return None
    if proximal.cramped and (fitted.data.discrete or fitted.history) and not fitted.by_bridge:
        # It would be slow, and might lie outside its interval.
        return None
    starts, bridges = fitted.data.start_weight, proximal.bridges(settings, runtime, fitted.by_bridge)
    solutions = [_solved(bridge, estimand, starts) for bridge in bridges]
    if not all(float(solution.scores.norm()) < math.inf for solution in solutions):
        if fitted.by_bridge:
            raise TorchopeError(
                "The bridge's values grow without limit over so many steps. Use a shorter horizon."
            )
        return None
    strength, turns = _turns(fitted, proximal, estimand, solutions)
    mean = turns[0]
    for count, turn in enumerate(turns[1:], 2):
        mean = _towards(mean, turn, 1 / count)
    # With the proxies left out, its terms should give what the usual estimator does with them left out.
    control = _inferred(
        fitted, _solved(proximal.unadjusted, estimand, starts), "bridge without proxies", None
    )
    coarse = combination(control, unadjusted).share * (unadjusted.centre - control.centre)
    # The bridge's prior counts thin cells. Actions logged nowhere, and hopeless overlap, are beyond it.
    biases = {name: bound for name, bound in unadjusted.biases.items() if name.startswith("overlap of")}
    weights = torch.stack([solution.weights for solution in solutions]).mean(0)
    error = mean.error.plus("terms of the bridge", coarse)
    if bridges is not proximal.closed:
        # As for the features of the values, a refit without the network shows how far the answer leans on it.
        plain = fmean(_solved(closed, estimand, starts).value for closed in proximal.closed)
        error = error.plus("network of the bridge", plain - mean.centre)
    bridge = _within_reach(fitted, replace(mean, error=error, biases=biases), weights)
    # The turns are many tests of one thing. They also differ as their terms do, and where they extrapolate.
    usable = effective_rows(weights) >= HOPELESS_ROWS and (strength >= STRONG or fitted.by_bridge)
    rough = replace(mean, error=bridge.error)
    apart = usable * max(combination(rough, turn).share for turn in turns) ** math.sqrt(len(turns))
    named = {f"turn {place}": turn for place, turn in enumerate(turns) if len(turns) > 1}
    bridge = bridge.spanning(
        {
            name: Inference(bridge.centre + apart * (turn.centre - bridge.centre), bridge.error)
            for name, turn in named.items()
        }
    )
    notable = max(abs(turn.centre - mean.centre) for turn in turns) > rough.error.standard_error
    tests = [_turns_check(proximal, turns, apart * notable)] if named else []
    if fitted.by_bridge:
        tests += _bridge_checks(proximal, strength, coarse, mean, weights)
        return Bridged(bridge, bridge, 1.0, tests)
    if fitted.bridge_use == BESIDE:
        return Bridged(model, bridge, 0.0, [])
    answer, share = _averaged(fitted, model, bridge) if usable else (model, 0.0)
    reached = {name: _towards(answer, turn, apart) for name, turn in named.items()}
    return Bridged(answer.spanning(reached), bridge, share, tests)


def _turns(
    fitted: Fitted, proximal: Proximal, estimand: Estimand, solutions: list[Solution]
) -> tuple[float, list[Inference]]:
    """The strength of the weakest first stage, and each turn's answer."""
    denominators = [stage.relative_error for _, stage in proximal.stages]
    if isinstance(estimand, LongRun):
        carry = estimand.objective.discount
        denominators = [
            long_run_error(proximal.design, fitted.clusters, stage, carry) for _, stage in proximal.stages
        ]
    pairs = enumerate(zip(solutions, denominators, strict=True))
    turns = [_inferred(fitted, solution, f"bridge {place}", error) for place, (solution, error) in pairs]
    return min(map(strength_of, denominators)), turns


def _averaged(fitted: Fitted, model: Inference, bridge: Inference) -> tuple[Inference, float]:
    """Over the two routes, and the bridge's share in that."""
    if fitted.bridge_use == CHECKS:
        # The model takes earlier proxies for exact readings of earlier causes, which they surely are not.
        mix = combination(model, bridge, chance=0.0 if fitted.data.columns_of(EARLIER_PROXIES) else 1.0)
        share = mix.share * max(mix.share, mix.reach)
        answer = _towards(model, bridge, share)
        choice = math.sqrt(share * (1 - share)) * (bridge.centre - model.centre)
        return replace(answer, error=answer.error.plus("choice of route", choice)), share
    # An unidentified model gives an arbitrary point of its set, which is no better than a doubted bridge.
    # One that misfits keeps its own point as far as it is as sure. Either way the interval holds the model's.
    findings = fitted.confounder.findings
    ours, theirs = model.error.standard_error**2, bridge.error.standard_error**2
    if findings.warning and ours:
        share = 0.5
    elif findings.left and theirs < ours:
        share = 1 - theirs / ours
    else:
        return model, 0.0
    moved = replace(model, centre=model.centre + share * (bridge.centre - model.centre))
    return moved.spanning({"model": Inference(model.centre, model.error)}), share


def bridge_notes(fitted: Fitted, settings: Settings, share: float) -> Iterator[tuple[str, str]]:
    """What was assumed of the proxies' roles, and why an answer rests on the bridge."""
    proximal, names = fitted.proximal, [column.name for column in fitted.data.evidence.proxy_columns]
    if share > NOTABLE and fitted.bridge_use == SPANS and not fitted.by_bridge:
        fault = "is not identified" if fitted.confounder.findings.warning else "misfits, and is the less sure"
        yield (
            "bridge",
            f"The latent model {fault}, so the estimate lies {share:.0%} of the way to the bridge's.",
        )
    if proximal is None or not (fitted.by_bridge or fitted.bridge_use == CHECKS):
        return
    if free := [name for name in names if name not in settings.outcome_proxies + settings.action_proxies]:
        named = listed(free) if len(free) <= 4 else f"{len(free)} proxies"
        yield (
            "roles",
            f"No role is given for {named}, so none is taken to have an effect of its own on the action or "
            "the outcomes. The logs cannot always tell. Name any that may in latent.action_proxies or "
            "latent.outcome_proxies.",
        )
    if fitted.by_bridge and not needs_the_bridge(fitted.data, settings):
        yield (
            "bridge",
            "The latent model did not fit or was not identified, so the bridge answers in its place.",
        )
    elif not fitted.by_bridge and share > NOTABLE and fitted.data.columns_of(EARLIER_PROXIES):
        yield (
            "bridge",
            "The history holds earlier proxies. Only the bridge allows for their errors, so it answers.",
        )
    elif not fitted.by_bridge and share > NOTABLE:
        yield (
            "bridge",
            f"The bridge, which assumes less, does not bear the latent model out. So {share:.0%} of this "
            "estimate rests on the bridge.",
        )


def _solved(bridge: Bridge, estimand: Estimand, start_weight: Tensor) -> Solution:
    policy = estimand.responses or estimand.policy
    if isinstance(estimand, LongRun):
        return bridge.long_run(policy(0), estimand.objective, start_weight)
    return bridge.over_horizon(policy, estimand.stage_count, start_weight)


def _inferred(fitted: Fitted, found: Solution, name: str, denominator: Tensor | None) -> Inference:
    influence = influence_by_cluster(fitted.clusters, found.scores, found.start_scores)
    weights = found.weights.clamp_min(0)
    length = float(weights.mean().clamp_min(1e-300))
    extremes = jumps(fitted.data, weights / length, 1 / length, fitted.sample)
    return Inference(found.value, SamplingError(influence, {name: found.prior_error}, extremes, denominator))


def _towards(first: Inference, second: Inference, share: float) -> Inference:
    """A weighted mean. The first's other answers move with it."""

    def moved(answer: Inference) -> Inference:
        centre = answer.centre + share * (second.centre - answer.centre)
        return replace(answer, centre=centre, error=answer.error.towards(second.error, share))

    return replace(
        moved(first), identified_set={name: moved(other) for name, other in first.identified_set.items()}
    )


def _within_reach(fitted: Fitted, bridge: Inference, weights: Tensor) -> Inference:
    data, rows = fitted.data, effective_rows(weights)
    if rows >= _least_rows(weights):
        return bridge
    if rows >= HOPELESS_ROWS:
        # As in `Overlap.biases`: what thin weights miss may go as well or as badly as any logged step.
        low, high = data.reward[fitted.sample].quantile(data.reward.new_tensor([0.01, 0.99]))
        missed = float((high - low) * weights.mean()) / rows**0.5
        return bridge.allowing({f"bridge of {bridge.centre}": BiasBound(down=missed, up=missed)})
    kept = rows / (rows + 1)
    usual = float(weights.mean() * data.mean(data.reward * data.outcome_weight))
    unbounded = {f"bridge of {bridge.centre}": BiasBound(down=math.inf, up=math.inf)}
    return replace(bridge, centre=usual + kept * (bridge.centre - usual)).allowing(unbounded)


def _least_rows(weights: Tensor) -> float:
    """What the weights must be worth, for the answer not to lean on the bridge's form."""
    return max(min(LEAST_ROWS, len(weights) / 10), HOPELESS_ROWS)


def _turns_check(proximal: Proximal, turns: list[Inference], apart: float) -> Check:
    values = [
        f"{turn.centre:.4g} with {listed(proximal.names(roles.outcome)[:3])}"
        for turn, (roles, _) in zip(turns, proximal.stages, strict=True)
    ]
    advice = (
        f"The answer depends on which proxies serve as outcome proxies: {'; '.join(values)}. So some proxy "
        "has an effect of its own, and the interval spans them all. Name those that may move the outcomes in "
        "latent.outcome_proxies, and those that may sway the action in latent.action_proxies."
    )
    return Check(
        "roles_disagree",
        "Chance that the proxies' roles matter",
        apart,
        LIKELY,
        apart <= LIKELY,
        advice,
        "roles",
    )


def _bridge_checks(
    proximal: Proximal, strength: float, coarse: float, bridge: Inference, weights: Tensor
) -> list[Check]:
    most = 2 * bridge.error.standard_error
    weak = (
        "Beyond the state and the action, the outcome proxies and the action proxies hardly go together, so "
        "they tell little of the confounder. Add proxies that read it more closely, or bring more logs."
        if proximal.strength < STRONG
        else "The confounder lasts so long that the proxies hardly show it change, so they cannot tell "
        "where it settles. Use objective=horizon, or latent=neural."
    )
    rough = (
        f"The bridge is too simple for these states: with the confounder ignored, it is off by "
        f"{abs(coarse):.3g}. The interval allows for that. Use fewer states, or measurements of them."
    )
    rows, least = effective_rows(weights), _least_rows(weights)
    thin = (
        f"Under the bridge's weights the logs are worth only {rows:,.0f} rows to this policy, so the answer "
        "leans on the bridge's form. Evaluate a policy closer to the logging one, or add better proxies."
    )
    cramped = proximal.cramped and proximal.design.data.discrete
    table = (
        "These states and actions are too many for the bridge to let the confounder's effect differ in each. "
        "If it does, the truth may lie outside the interval. Use fewer states, or measurements of them."
    )
    return [
        Check(
            "bridge_room", "Table too large for the bridge", float(cramped), 0, not cramped, table, "misfit"
        ),
        Check("effective_sample_size", "Effective sample size", rows, least, rows >= least, thin, "overlap"),
        Check(
            "first_stage",
            "Strength of the proxies (F)",
            strength,
            STRONG,
            strength >= STRONG,
            weak,
            "identification",
        ),
        Check(
            "bridge_misfit",
            "Error of the bridge's terms",
            abs(coarse),
            most,
            abs(coarse) <= most,
            rough,
            "misfit",
        ),
    ]
