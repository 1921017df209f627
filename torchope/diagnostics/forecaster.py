"""A network that foretells a row's outcomes, perhaps with a recurrent summary of the rows before it."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchope.base.errors import TorchopeError
from torchope.base.runtime import Network
from torchope.features.transitions import Transitions
from torchope.training.networks import own_network
from torchope.training.steps import Steps

WIDTH, SUMMARY, MOST_SUMMARY = 64, 3, 16
STEPS, BATCH_ROWS, RATE, DECAY = 1_000, 384, 1e-2, 0.1
COUNTED, WARMING = 32, 16  # rows of a window, and those before them that only fill its memory
PIECE = 1_024


@dataclass(frozen=True, eq=False)
class Windows:
    """Runs of rows within one trajectory. Every row is counted in just one."""

    rows: Tensor  # [windows, length]
    counted: Tensor

    @classmethod
    def of(cls, data: Transitions) -> "Windows":
        position = data.position
        first = (position % COUNTED == 0).nonzero()
        length = torch.arange(min(int(position.max()) + 1, COUNTED + WARMING), device=first.device)
        rows = first - position[first].clamp(max=WARMING) + length
        within = rows.clamp(max=len(data) - 1)
        own = (rows == within) & (data.trajectory[within] == data.trajectory[first])
        return cls(within, own & (first <= rows) & (rows < first + COUNTED))

    def take(self, index: Tensor) -> "Windows":
        return Windows(self.rows[index], self.counted[index])


class Recurrent(nn.Module):
    """From [windows, length, k] to the summary after each row, by a gated unit or the user's own."""

    def __init__(self, seen: Tensor, own: Network | None) -> None:
        super().__init__()
        self.layers, self.width = own_network(
            own or (lambda k: nn.GRU(k, SUMMARY, batch_first=True)), "history", seen
        )
        trial = seen[:6].repeat(6, 1)[:6].view(2, 3, -1)
        ahead = not torch.allclose(self.eval()(trial)[1:, :2], self(trial[1:, :2]), atol=1e-4)
        if ahead or self.width > MOST_SUMMARY:
            raise TorchopeError(
                f"The network for history must give at most {MOST_SUMMARY} numbers a row, from that row and "
                "those before it in its trajectory. An nn.GRU needs batch_first=True, and one direction."
            )

    def forward(self, seen: Tensor) -> Tensor:
        found = self.layers(seen)
        return found[0] if isinstance(found, tuple) else found

    def at_rows(self, seen: Tensor, windows: Windows) -> Tensor:
        pieces = zip(windows.rows.split(PIECE), windows.counted.split(PIECE), strict=True)
        return torch.cat([self(seen[rows])[counted] for rows, counted in pieces])


class Forecaster(nn.Module):
    def __init__(self, known: Tensor, outcomes: int, past: tuple[Recurrent, Tensor] | None = None) -> None:
        """`known` is what each row knows before its outcomes. `past` has what the summary reads of each."""
        super().__init__()
        self.known, self.seen = known, past[1] if past else known
        self.summary = past[0] if past else None
        inputs = known.shape[1] + (self.summary.width if self.summary else 0)
        hidden = nn.Linear(inputs, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU()
        self.layers = nn.Sequential(*hidden, nn.Linear(WIDTH, outcomes))
        self.to(known.device)

    def forward(self, rows: Tensor) -> Tensor:
        inputs = self.known[rows]
        if self.summary:
            before = nn.functional.pad(self.summary(self.seen[rows]), (0, 0, 1, -1))
            inputs = torch.cat([inputs, before], 2)
        return self.layers(inputs)


class ForecastModule(Steps):
    """It keeps the weights that do best on the windows `held_out`."""

    least: Tensor

    def __init__(
        self,
        network: Forecaster,
        goals: Tensor,
        mass: Tensor,
        training: Windows,
        held_out: Windows,
        seed: int,
    ) -> None:
        super().__init__(network, STEPS, seed)
        self.goals, self.mass, self.windows, self.held_out = goals, mass, training, held_out
        self.batch = 1 + BATCH_ROWS * len(training.rows) // int(training.counted.sum())
        self.register_buffer("least", goals.new_tensor(torch.inf))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        group = {"params": list(self.network.parameters()), "lr": RATE, "peak": RATE}
        return torch.optim.AdamW([group], weight_decay=DECAY, fused=True)

    def rate_share(self, step: int) -> float:
        return min(1.0, 1.5 * (1 - step / self.steps))

    def misses(self, windows: Windows) -> Tensor:
        """Weighted squares, [windows, length, outcomes]."""
        rows = windows.rows
        return (self.network(rows) - self.goals[rows]).square() * self.mass[rows] * windows.counted[..., None]

    def loss(self, step: int) -> Tensor:
        misses = self.misses(self.windows.take(self.draw(len(self.windows.rows), self.batch, step)))
        error = misses.sum() * (self.processes / BATCH_ROWS / misses.shape[2])
        self.latest = {"squared_error": error.detach()}
        return error

    def review(self, step: int) -> dict[str, float]:
        error = self.misses(self.held_out)[self.held_out.counted].mean()
        if error < self.least:
            self.least = error
            self.keep(self.network)
        return {"held_out_squared_error": float(error)}
