"""What the logged rewards allow a value to be.

A value is a mean of sums of rewards, so it lies between the least and the greatest sum that they can make.
"""

import math
from dataclasses import dataclass

from scipy.special import erfcx

from torchope.features.transitions import Transitions

Range = tuple[float, float]


@dataclass(frozen=True)
class Limits:
    logged: Range = (-math.inf, math.inf)
    # What holds even where the logs say nothing, and so closes an unbounded interval.
    certain: Range = (-math.inf, math.inf)

    @classmethod
    def of(cls, data: Transitions, steps: float) -> "Limits":
        """Of a sum that lasts for `steps` unless it ends sooner. That is 1 for an average.

        Rewards that stop at exactly 0 are taken never to pass it, and those of two values to be yes or no.
        """
        reward, ends = data.reward, bool(data.terminal.any())
        least, most = (float(end) for end in reward.aminmax())
        if least == most and least in (0, 1):
            least, most = 0.0, 1.0
        going = (
            reward[data.seen & ~data.terminal] if reward.any() and ends else reward.new_tensor([least, most])
        )
        down, up = (float(end) for end in going.aminmax()) if len(going) else (0.0, 0.0)
        low, high = -_greatest(-least, -down, steps, ends), _greatest(most, up, steps, ends)
        yes_or_no = least < most and least * most == 0 and bool(((reward == least) | (reward == most)).all())
        floor = low if yes_or_no else 0.0 if least == 0 else -math.inf
        ceiling = high if yes_or_no else 0.0 if most == 0 else math.inf
        return cls((low, high), (floor, ceiling))

    @property
    def of_differences(self) -> "Limits":
        return Limits(*((low - high, high - low) for low, high in (self.logged, self.certain)))

    def clip(self, value: float) -> float:
        low, high = self.logged if math.isfinite(value) else self.certain
        return min(max(value, low), high) + 0.0

    def estimate(self, value: float, error: float) -> float:
        """A value beyond a limit becomes the mean of its normal error's part that lies within."""
        edge, (low, high) = self.clip(value), self.logged
        if edge == value or not 0 < error < math.inf:
            return edge
        beyond = abs(value - edge) / error
        inward = error * max(math.sqrt(2 / math.pi) / float(erfcx(beyond / math.sqrt(2))) - beyond, 0.0)
        return edge + math.copysign(min(inward, (high - low) / 2), edge - value)


def _greatest(most: float, going: float, steps: float, ends: bool) -> float:
    """The largest sum, if no step pays over `most`, and none that goes on pays over `going`."""
    if not ends:
        return most * steps
    return most + (going * (steps - 1) if going > 0 else 0.0) if most > 0 else most
