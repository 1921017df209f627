"""One estimand's doubly robust estimate, and its inference: under one posterior, and then under the fit.

The latent fit's terms are derived in `delta_method`, the labels' in `two_phase`, and the long run's in
`settling`. The long run as estimated joins the identified set, so the interval spans it and the window.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.estimators.doubly_robust import DoublyRobust, doubly_robust
from torchope.estimators.estimands import Estimand, RatioSource
from torchope.estimators.objective import Objective
from torchope.inference.combination import combination
from torchope.inference.interval import Inference
from torchope.inference.sampling import SamplingError, influence_by_cluster
from torchope.inference.settling import WHOLE, kept_share
from torchope.inference.tails import jumps
from torchope.model.fitted import Fitted
from torchope.model.nuisances import Nuisances, with_tables
from torchope.ratio.judging import Violation


@dataclass(frozen=True, eq=False)
class Answer:
    score: DoublyRobust
    uncorrected: float  # the estimate under the fitted posterior, as it stands
    violations: Mapping[bool, Violation]  # of d's moments
    others: dict[str, float]  # the distance to each further answer that the interval must hold
    diagnostics: dict[str, float]

    def spanned(self, plain: Inference) -> Inference:
        others = {name: Inference(plain.centre + shift, plain.error) for name, shift in self.others.items()}
        return plain.spanning(others)


def estimate(
    nuisances: Nuisances,
    estimand: Estimand,
    settings: Settings,
    *,
    game: tuple[Runtime, str] | None = None,
    weights_of: tuple[Nuisances, DoublyRobust] | None = None,
    violations: dict[bool, Violation] | None = None,
) -> DoublyRobust:
    """d is in closed form, or trained where `game` says and under its name, or that of another estimate.

    The tests of a d that is learned on the way go into `violations`, by whether their rows were held out.
    """
    learner, estimand = nuisances.chosen(settings).learner, estimand.under(nuisances.posterior)
    flow_of = (weights_of[0] if weights_of else nuisances.chosen(settings)).nodes
    if estimand.stage_count > 1:
        learner, flow_of = with_tables(learner, flow_of)
    learner = learner.aimed(estimand.amounts, estimand.reads_action)
    stages = estimand.stages(learner)

    def scored(source: RatioSource) -> DoublyRobust:
        return doubly_robust(estimand, learner, stages, estimand.ratios(nuisances.nodes, source, flow_of))

    def learned(target: Tensor, ratios: Tensor, objective: Objective) -> Tensor:
        ratio_learner = nuisances.ratio_learner(settings, target, ratios, objective, estimand.amounts)
        if weights_of:
            return ratio_learner.levelled(weights_of[1].ratio)
        if game:
            ratio_learner.play(*game)
        if violations is not None and not (ratio_learner.blurred and ratio_learner.trained is None):
            for held_out in (True, False) if game else (True,):
                violations[held_out] = ratio_learner.violation(held_out)
        return ratio_learner.fit()

    return scored(learned)


def inferred(fitted: Fitted, score: DoublyRobust) -> Inference:
    influence = influence_by_cluster(fitted.clusters, score.influence, score.start_influence)
    extremes = jumps(fitted.data, score.weights, score.cost, fitted.sample)
    return Inference(score.value, SamplingError(influence, score.errors, extremes))


def answer(
    fitted: Fitted, estimand: Estimand, settings: Settings, runtime: Runtime, name: str, brief: bool = False
) -> Answer:
    """With the error of the latent fit counted. If it is `brief`, to first order only."""

    def find(asked: Estimand) -> Answer:
        game = (runtime, name) if settings.ratio == "game" and asked is estimand else None
        return _under_the_fit(fitted, asked, settings, game, brief)

    return _settled(fitted, estimand, find)


def answer_under(fitted: Fitted, nuisances: Nuisances, estimand: Estimand, settings: Settings) -> Answer:
    """With the posterior taken to be exact."""

    def find(asked: Estimand) -> Answer:
        score = estimate(nuisances, asked, settings)
        return Answer(score, score.value, {}, {}, {})

    return _settled(fitted, estimand, find)


def _settled(fitted: Fitted, estimand: Estimand, find: Callable[[Estimand], Answer]) -> Answer:
    """As far as the logs show the long run."""
    found = find(estimand)
    score, window = found.score, estimand.window(fitted.data)
    long_run = inferred(fitted, score)
    # Endings make the number of steps an estimate too. A discount bounds it, and either may be the nearer.
    costs = score.cost, min(1 / estimand.most_rewards or score.cost, score.cost)
    per_step = min(
        (score.value * cost for cost in costs),
        key=lambda mean: abs(mean - fitted.data.mean(fitted.data.reward)),
    )
    share = partial(kept_share, fitted.data, per_step, score.values.effective_rows)
    if window is None or share(long_run.error.standard_error * score.cost) > WHOLE:
        return found
    short = find(window).score
    apart = long_run - inferred(fitted, short.times(1 / score.cost))
    kept = share(apart.error.standard_error * score.cost)
    shift = (1 - kept) * apart.centre
    # Two policies share this error as far as they weigh the same rows.
    direction = torch.nn.functional.normalize(score.weights[fitted.sample] + 1e-9, dim=0)
    score = score.plus("long run", (1 - kept) * fitted.data.reward.std() / score.cost * direction)
    return replace(
        found,
        score=replace(score, value=score.value - shift),
        others={"long run": shift} | {name: shift + further for name, further in found.others.items()},
        diagnostics=found.diagnostics | {"settled_share": kept},
    )


def _under_the_fit(
    fitted: Fitted, estimand: Estimand, settings: Settings, game: tuple[Runtime, str] | None, brief: bool
) -> Answer:
    # A horizon has no learner of d, whose moments it meets by construction.
    violations: dict[bool, Violation] = {}
    score = estimate(fitted.nuisances, estimand, settings, game=game, violations=violations)
    found = Answer(score, score.value, violations, {}, {})
    if fitted.confounder.learned is None:
        return found
    delta_method = fitted.confounder.learned.delta_method
    weight, variance = fitted.data.weight, float(score.influence.var())
    # An expansion says nothing of directions in which the likelihood is flat. The identified set spans those.
    clusters = None if brief or fitted.confounder.findings.warning else fitted.clusters
    fit = delta_method.error(score.gradient, score.transition_gradient, variance, weight, clusters)
    score = replace(score, errors={**score.errors, **fit.terms}, correction=fit.full_step)
    found = replace(found, score=score.including(fit.influence, weight))
    return _with_labels(fitted, estimand, settings, found) if fitted.labelled else found


def _with_labels(fitted: Fitted, estimand: Estimand, settings: Settings, found: Answer) -> Answer:
    assert fitted.labelled
    (nuisances, survey), score = fitted.labelled, found.score
    # In a chain, labelled rows are too few for both the values and d: their errors would multiply.
    borrowed = (fitted.nuisances.chosen(settings), score) if fitted.posterior.carried_levels > 1 else None
    robust = estimate(nuisances, estimand, settings, weights_of=borrowed)
    robust = robust.plus("labels not drawn", survey.unseen_loadings(robust.gradient, fitted.sample))
    mix = combination(inferred(fitted, score), inferred(fitted, robust), survey.chance)
    score = score.towards(robust, mix.share)
    figures = {
        "label_share": mix.share,
        "label_reach": max(mix.share, mix.reach),
        "effective_labels": survey.effective_labels(robust.weights),
    }
    return replace(
        found, score=score, others={"labels": mix.reach * (robust.value - score.value)}, diagnostics=figures
    )
