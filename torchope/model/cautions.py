"""A policy's warnings and notes: from the logs, the latent model, the policy and each check that failed."""

from collections.abc import Iterable, Sequence

from torchope.base.settings import Settings
from torchope.diagnostics import checks
from torchope.diagnostics.sway import actions_recur
from torchope.estimators.doubly_robust import DoublyRobust
from torchope.latent.search.words import unexplained
from torchope.model.bridging import bridge_notes
from torchope.model.embedding import embedding_notes, embedding_warnings
from torchope.model.fitted import Fitted
from torchope.model.history import history_notes, history_warnings
from torchope.model.timing import step_notes, step_warnings
from torchope.policies import Target

# Labels mend a wrong model of the proxies, but not these.
BEYOND_LABELS = ("history", "lasts", "follows_action")
NOT_LASTING = "The confounder lasts from step to step, and this model does not let it. Use latent.lasts=true."
HABIT = (
    "This policy reads the natural action, which in these logs follows the last action too, and the estimate "
    "takes it to follow the state alone. Use history=auto."
)
BOUNDS_LASTING = (
    "The bounds take whatever is hidden to be drawn afresh at every step, and these logs show something that "
    "lasts, so the truth may lie outside them. Add what carries over, such as the last action, to the state."
)


def fit_checks(fitted: Fitted, score: DoublyRobust, standard_error: float) -> list[checks.Check]:
    tests = []
    if fitted.confounder.learned:
        tests.append(checks.likelihood_check(fitted.confounder.findings.unfinished, fitted.data.discrete))
        # The error that the step leaves grows with the step, and would hide it.
        rest = max(standard_error**2 - float(score.errors.get("latent step", 0.0)) ** 2, 0.0) ** 0.5
        tests.append(checks.correction_check(score.value, score.correction, rest))
    if fitted.posterior.follows_state:
        tests.append(checks.assumptions_check())
    if fitted.persistence:
        tests.append(checks.persistence_check(fitted.persistence))
    if fitted.memory:
        tests += checks.memory_checks(fitted.memory)
    return tests


def warnings_of(
    fitted: Fitted,
    target: Target,
    settings: Settings,
    tests: Sequence[checks.Check],
    model_range: list[float] | None,
    lasting_bounds: bool,
) -> list[dict[str, str]]:
    failed = checks.warnings_of(tests)
    span = (
        " Models that fit about equally well give from {:.4g} to {:.4g}.".format(*model_range)
        if model_range
        else ""
    )
    return _coded(
        [
            *fitted.logs._doubts,
            *(
                (code, text + span)
                for code, text in _of_the_latent_model(fitted, "persistence" in failed).items()
                if text
            ),
            *(("policy", text) for text in target.cautions),
            *[("policy", HABIT)] * (target.reads_natural and _has_habits(fitted)),
            *failed.items(),
            *embedding_warnings(fitted.logs),
            *history_warnings(fitted),
            *step_warnings(fitted, settings),
            *[("bounds", BOUNDS_LASTING)] * lasting_bounds,
        ]
    )


def notes_of(fitted: Fitted, target: Target, settings: Settings, bridge_share: float) -> list[dict[str, str]]:
    of_the_policy = (("policy", text) for text in target.notes)
    return _coded(
        [
            *of_the_policy,
            *embedding_notes(fitted.logs),
            *history_notes(fitted),
            *step_notes(fitted, settings),
            *bridge_notes(fitted, settings, bridge_share),
        ]
    )


def _has_habits(fitted: Fitted) -> bool:
    """Whether the last action foretells this one, and no confounder that lasts explains it."""
    return fitted.posterior.carried_levels == 1 and actions_recur(
        fitted.data, fitted.naive.posterior.behaviour[:, 0]
    )


def _of_the_latent_model(fitted: Fitted, persistence_said: bool) -> dict[str, str | None]:
    findings, learned = fitted.confounder.findings, fitted.confounder.learned
    left = [name for name in findings.left if name in BEYOND_LABELS or fitted.labelled is None]
    left = [name for name in left if name != "history" or not fitted.forgotten]
    # A chain that may not last has no test of its own for that, so the search's speaks.
    forbidden = "lasts" in left and learned is not None and "lasts" not in learned.form
    left = [name for name in left if name != "lasts" or not (persistence_said or forbidden)]
    return {
        "identification": findings.warning,
        "misfit": unexplained(left) if left else None,
        "persistence": NOT_LASTING if forbidden and not persistence_said else None,
    }


def _coded(messages: Iterable[tuple[str, str]]) -> list[dict[str, str]]:
    return [{"code": code, "message": text} for code, text in messages]
