"""The value of the policy that made the logs, and what its logged returns say of every other value."""

from dataclasses import replace

from torchope.base.settings import Settings
from torchope.diagnostics.returns import ReturnGap
from torchope.estimators.values.neural.actions import logged_doses
from torchope.inference.limits import Limits
from torchope.model.assessment import Assessment
from torchope.model.estimation import answer_under, inferred
from torchope.model.fitted import Fitted
from torchope.model.nuisances import Nuisances
from torchope.model.targets import estimand_for
from torchope.results.wording import LOGGING


def assess_logging(fitted: Fitted, settings: Settings, checking: bool = False) -> Assessment:
    """The policy that made the logs needs no confounder: its outcomes are what was logged."""

    def answered(nuisances: Nuisances) -> tuple[Assessment, ReturnGap | None]:
        """Nothing of one entry a row outlives it."""
        asked = replace(
            estimand,
            policy=lambda _: nuisances.posterior.behaviour,
            amounts=logged_doses(nuisances.data),
            natural=nuisances is logger,
        )
        found = answer_under(fitted, nuisances, asked, settings)
        inference, gaps = found.spanned(inferred(fitted, found.score)).within(limits), found.score.gaps
        assessment = Assessment(LOGGING, LOGGING, inference, inference, by_stage=found.score.by_stage)
        return assessment, None if gaps is None else ReturnGap.of(fitted.clusters, gaps)

    estimand = estimand_for(lambda _: fitted.posterior.behaviour, settings)
    estimand, logger = replace(estimand, logging=checking and not fitted.by_bridge), fitted.logger(settings)
    limits = Limits.of(fitted.data, estimand.most_rewards)
    assessment, returns = answered(logger)
    # The check must have the targets' states and actions, and any confounder that carries over.
    if estimand.logging and (logger.data is not fitted.data or fitted.posterior.carried_levels > 1):
        returns = answered(fitted.nuisances)[1]
    if returns and fitted.posterior.exact:
        # Exact ratios need no allowance for the values.
        returns = replace(returns, error=0.0)
    return replace(assessment, returns=returns)


def with_logged_returns(one: Assessment, logging: Assessment) -> Assessment:
    """With the error that the same machinery makes on the logging policy."""
    if logging.returns is None or one.error is None:
        return one
    test = logging.returns.check(float(one.inference.error.influence.norm()))
    error = one.inference.error.plus(f"logged returns of {one.key}", logging.returns.error)
    return replace(one.tested([test], {}, error), inference=replace(one.inference, error=error))
