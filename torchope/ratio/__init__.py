"""The stationary density ratio d of a target policy, from the `Flow` that its moment reads.

`GameModule` trains the `Players` d and h on `game_losses`, and `kernel_ratio` solves in closed form.
"""

from typing import TYPE_CHECKING

from torchope.base.lazy import lazily

if TYPE_CHECKING:
    from torchope.ratio.game.losses import game_losses
    from torchope.ratio.game.module import GameModule
    from torchope.ratio.game.networks import Players
    from torchope.ratio.kernel.solution import kernel_ratio
    from torchope.ratio.moment import Flow, flow

__all__ = ["Flow", "GameModule", "Players", "flow", "game_losses", "kernel_ratio"]
__getattr__ = lazily(
    __name__,
    {
        "moment": ["Flow", "flow"],
        "game.module": ["GameModule"],
        "game.networks": ["Players"],
        "game.losses": ["game_losses"],
        "kernel.solution": ["kernel_ratio"],
    },
)
