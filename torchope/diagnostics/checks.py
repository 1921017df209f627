"""Each diagnostic against its threshold, with advice. A check that fails raises its warning."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torchope.base.settings import Settings
from torchope.diagnostics.extrapolation import Extrapolation
from torchope.diagnostics.independence import Dependence
from torchope.diagnostics.memory import Memory
from torchope.diagnostics.overlap import LARGEST_WEIGHT, LEAST_ENDINGS, MOST_UNLOGGED, Overlap

# Log likelihood a row. A trunk is stopped early on purpose, and tables are not.
MOST_UNFINISHED_TABLES, MOST_UNFINISHED_TRUNK = 0.002, 0.02
MOST_CORRECTION = 4.0  # standard errors
LEAST_LABELLED = 50.0  # effective rows. Fewer cannot give a sure standard error of their own
LEAST_SETTLED = 0.9
MOST_BIAS = 0.25  # of the rewards' standard deviation


@dataclass(frozen=True)
class Check:
    name: str
    label: str
    value: float
    threshold: float
    passed: bool
    advice: str
    code: str | None  # None if failing casts no doubt on the doubly robust estimate


def overlap_checks(overlap: Overlap) -> list[Check]:
    cure = "Evaluate a policy closer to the logging one, or log more of this one's choices."
    if 2 * overlap.stranded_share > max(overlap.unlogged_share, MOST_UNLOGGED):
        cure = "Most are steps after which every trajectory is lost from sight. Follow some of those further."
    rows, share, largest = overlap.effective_sample_size, overlap.unlogged_share, overlap.largest_weight_share
    return [
        *_ending_checks(overlap.effective_endings),
        _at_most(
            "unlogged_share",
            "Share of steps never logged",
            share,
            MOST_UNLOGGED,
            f"{share:.1%} of this policy's steps are at states, or take actions, that the logs never "
            f"show there, so a model speaks for them. {cure}",
            "overlap",
        ),
        Check(
            "effective_sample_size",
            "Effective sample size",
            rows,
            overlap.least_sample_size,
            rows >= overlap.least_sample_size,
            f"The weighted logs are worth only {rows:,.0f} rows to this policy. {cure}",
            "overlap",
        ),
        _at_most(
            "largest_weight_share",
            "Largest row's share of the weight",
            largest,
            LARGEST_WEIGHT,
            f"One row carries {largest:.1%} of the weight. {cure}",
            "overlap",
        ),
    ]


def _ending_checks(endings: float | None) -> list[Check]:
    if endings is None:
        return []
    advice = (
        f"The logs hold only {endings:.0f} endings that this policy would reach, so its episodes may never "
        "end. Use objective=discounted, or log more whole episodes."
    )
    enough = endings >= LEAST_ENDINGS
    return [
        Check("effective_endings", "Effective endings", endings, LEAST_ENDINGS, enough, advice, "overlap")
    ]


def share_checks(figures: Mapping[str, float]) -> list[Check]:
    """Of the labels' share in the estimate, and of the long run's. Only those that fail."""
    rows, least = figures.get("effective_labels", 0.0), LEAST_LABELLED * figures.get("label_share", 0.0) ** 2
    few = (
        "The model of the confounder is in doubt, so the estimate leans on labels that are worth only "
        f"{rows:.0f} rows to this policy, and its interval may be too narrow. Label more rows."
    )
    share, label = figures.get("settled_share", 1.0), "Share of the long run in the estimate"
    short = (
        "The trajectories are too short to show where this policy settles, so the estimate leans on the "
        "steps that they do show. Use objective=horizon with a horizon that they cover."
    )
    tests = [
        Check("effective_labels", "Effective labelled rows", rows, least, rows >= least, few, "overlap"),
        Check("settled_share", label, share, LEAST_SETTLED, share >= LEAST_SETTLED, short, "horizon"),
    ]
    return [test for test in tests if not test.passed]


def extrapolation_checks(found: Extrapolation) -> list[Check]:
    cause = (
        "so this policy probably goes where the logs rarely did. Evaluate one closer to the logging policy."
    )
    advice = f"No mix of the logged rewards gives this estimate, {cause}"
    tests = [
        _at_most("impossible", "Beyond the logged rewards", float(found.impossible), 0, advice, "overlap")
    ]
    if found.disagreement is not None:
        advice = f"Two models of the states disagree by {found.disagreement:.3g} on the value, {cause}"
        label = "Disagreement between models of the values"
        tests.append(_at_most("disagreement", label, found.disagreement, found.tolerance, advice, "overlap"))
    return tests if found.impossible else tests[1:]


def balance_checks(imbalance: float, bias_bound: float, spread: float) -> list[Check]:
    """`spread` is the standard deviation of the rewards."""
    advice = (
        "The balancing weights cannot match this policy's mix of states and actions, so ignore `balanced`."
    )
    return [
        _at_most("imbalance", "Imbalance left by the weights", imbalance, 0.05, advice, None),
        _at_most(
            "bias_bound", "Bias bound of `balanced`", bias_bound, MOST_BIAS * spread + 1e-12, advice, None
        ),
    ]


def violation_check(value: float, critics: int, settings: Settings, held_out: bool) -> Check:
    """Held-out rows show overfitting. Underfitting shows sooner on all the rows, as they are more."""
    cure = "Raise ratio.steps, or use ratio=kernel." if settings.ratio == "game" else "Try ratio=game."
    if settings.moment != "flow":
        cure = f"Use ratio.moment=flow, which needs no stationary logs. {cure}"
    advice = f"The state ratio misses its moment conditions by {value:.1f} times what chance explains. {cure}"
    threshold = 2 + 5 * (2 / critics) ** 0.5
    if held_out:
        return _at_most(
            "moment_violation", "Held-out moment violation", value, threshold, advice, "convergence"
        )
    return _at_most(
        "fitted_violation", "Moment violation on all rows", value, 1 + threshold, advice, "convergence"
    )


def likelihood_check(unfinished: float, tables: bool) -> Check:
    most = MOST_UNFINISHED_TABLES if tables else MOST_UNFINISHED_TRUNK
    advice = "The model of the confounder was still improving when its training ended. Raise latent.steps."
    label = "Log likelihood a row left to gain"
    return _at_most("likelihood_left", label, max(unfinished, 0.0), most, advice, "convergence")


def correction_check(value: float, shift: float, standard_error: float) -> Check:
    """The scoring step is right only to first order, so a long one may leave more than is counted."""
    # Where the value is certain, rounding is all that is left of either.
    size = abs(shift) / max(standard_error, 1e-6 * abs(value), 1e-300)
    advice = (
        f"The estimate rests on a correction of up to {size:.1f} standard errors for what training left "
        "wrong in the model of the confounder, and may be off by as much. Raise latent.steps."
    )
    label = "Correction for unfinished training, in standard errors"
    return _at_most("training_correction", label, size, MOST_CORRECTION, advice, "convergence")


def assumptions_check() -> Check:
    advice = (
        "`balanced` and `paper` take the confounder to be drawn afresh with the same chances in every state. "
        "Here it is not, so ignore them."
    )
    return _at_most("paper_assumptions", "Departures from the paper's assumptions", 1, 0, advice, None)


def persistence_check(test: Dependence) -> Check:
    advice = (
        f"The confounder is correlated over time ({test.correlation:+.2f} between nearby rows' beliefs), and "
        "this model takes it to be drawn afresh. Use latent=neural with latent.lasts=true."
    )
    label = "Correlation of the confounder over time"
    return _at_most("persistence", label, abs(test.correlation), test.threshold, advice, "persistence")


def memory_checks(found: Memory) -> list[Check]:
    lasts = (
        "The last step's action, propensity or outcomes foretell this step's outcomes, so something hidden "
        "lasts, and propensities alone do not allow for that. Add what carries over to the state, or leave "
        "out env.columns.propensity and let proxies tell of it."
    )
    history = (
        "The last state foretells the outcomes beyond this one, so the state is not Markov. Add what carries "
        "over to the state."
    )
    lasting, state = found.lasting, found.history
    return [
        _at_most(
            "persistence",
            "Correlation of outcomes with the last step",
            lasting.correlation,
            lasting.threshold,
            lasts,
            "persistence",
        ),
        _at_most(
            "history",
            "Correlation of outcomes with the last state",
            state.correlation,
            state.threshold,
            history,
            "misfit",
        ),
    ]


def warnings_of(checks: Sequence[Check]) -> dict[str, str]:
    """For each code, the advice of the first check that failed."""
    messages: dict[str, str] = {}
    for check in checks:
        if check.code and not check.passed:
            messages.setdefault(check.code, check.advice)
    return messages


def _at_most(name: str, label: str, value: float, most: float, advice: str, code: str | None) -> Check:
    return Check(name, label, value, most, value <= most, advice, code)
