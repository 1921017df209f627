"""Whether enough rows show how the rewards vary."""

from torchope.diagnostics.checks import Check
from torchope.estimators.doubly_robust import DoublyRobust
from torchope.features.transitions import Transitions
from torchope.inference.tails import counts_steps, telling_rewards

LEAST_TELLING = 5.0


def reward_checks(data: Transitions, found: DoublyRobust) -> list[Check]:
    """None where rewards are even enough for any few rows to speak for the rest."""
    reward, taken = data.reward, found.weights.clamp(0, 1)
    rows = telling_rewards(reward, taken)
    if rows >= LEAST_TELLING:
        return []
    if counts_steps(data, found.cost) or telling_rewards(reward, taken * 0 + 1) > len(data) / 10:
        return []
    if rows == 0:
        advice = (
            "The reward never varies under this policy's actions in these logs. The interval allows for an "
            "event like those logged elsewhere, or a yes-or-no one, and cannot for any other. Log more rows, "
            "or use a commoner event as the reward."
        )
    else:
        advice = (
            "A handful of rows hold nearly all of the rewards' variance under this policy. The interval "
            "allows for a few more like them, and cannot for far larger ones. Log more rows, cap a reward "
            "that has no limit, or use a commoner event."
        )
    label = "Rows on which the rewards' variance rests"
    return [Check("telling_rewards", label, rows, LEAST_TELLING, False, advice, "rewards")]
