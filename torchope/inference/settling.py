"""The long run, where the logs are too short to show it.

A long-run value τ rests on where the process settles. An error in a move is multiplied by the time that this
takes, so in a short panel of slow states or levels the doubly robust correction has no limit, though τ has.
A column that only ever rises, such as age, never settles at all: a slope on it can stand in for any τ, and a
regression then weighs the logged states with large numbers of both signs.

Let τ_w be the mean reward over a window as long as the logs, which they do show. Both are means of rewards,
so a priori Δ = τ − τ_w is about as large as the rewards' spread σ. If its estimate has the error s, the
posterior mean keeps σ² / (σ² + s²) of it. That is all of it, in logs that show the long run. What is not kept
stays in the estimate as an error, of σ times that share.
"""

from torchope.features.transitions import Transitions

WHOLE = 0.99  # a share from which the window is not worth estimating


def kept_share(data: Transitions, per_step: float, effective_rows: float, error: float) -> float:
    """Of Δ, from τ and the score's standard error, both for one step, and from `Values.effective_rows`.

    The score's weights are kept positive, so they hide the error that the regression's own would show. What τ
    exceeds every reward by is surely an error too.
    """
    least, most = (float(end) for end in data.reward.aminmax())
    variance, excess = float(data.reward.var()), max(least - per_step, per_step - most, 0.0)
    unsure = max(error**2, variance / max(effective_rows, 1e-300), excess**2)
    return variance / (variance + unsure) if variance > 0 else 1.0
