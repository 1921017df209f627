"""What the heads read of a state: its categories in tables, its measurements, or the last layers of a trunk.

Each has the `sizes` of its inputs, and gives them for states, for where a move arrived, and for a move's
start where its end was lost. A user's encoder of discrete states adds a trunk to the tables.
"""

import torch
from torch import Tensor, nn

from torchope.base.runtime import Network
from torchope.features.encoding import network_scale
from torchope.features.kernels import GaussianFeatures
from torchope.features.representation import Representation, outer
from torchope.features.transitions import Transitions
from torchope.latent.columns.observed import Observed
from torchope.latent.support import Levels
from torchope.latent.terms import Inputs
from torchope.training.networks import own_network

WIDTH, LAST_WIDTH = 64, 32
SLOPE, INTERPLAY = (
    0.5,
    0.3,
)  # shares of a prior's spread: for a column's slope, and for how that differs by action


class Tables(nn.Module):
    columns: Tensor  # [columns, m]: each state's categories, if it has several
    cells: Tensor  # [2, cells]: the state and the action of each

    def __init__(self, data: Transitions, rows: Observed) -> None:
        super().__init__()
        count = len(data.states)
        widths = data.state_sizes if len(data.state_sizes) > 1 else ()
        self.sizes = {f"column{index}": width for index, width in enumerate(widths)}
        self.sizes |= {"state": count, "cell": rows.cells, "arrival": 2 * count, "lost_from": 1 + count}
        cells = data.state.new_zeros(2, rows.cells)
        cells[0, rows["cell"]], cells[1, rows["cell"]] = rows["state"], rows["action"]
        self.register_buffer("cells", cells, persistent=False)
        self.register_buffer("columns", data.states.T.long()[: len(widths)], persistent=False)

    def forward(self, state: Tensor, action: Tensor | None = None) -> Inputs:
        columns = {f"column{index}": column[state] for index, column in enumerate(self.columns)}
        return {"state": state} | columns

    def of_moves(self, rows: Observed, wanted: set[str]) -> Inputs:
        inputs: Inputs = {name: rows[name].long() for name in ("cell", "arrival") if name in wanted}
        if "lost_from" in wanted:
            inputs["lost_from"] = rows["lost"] * (1 + rows["state"])
        return inputs

    def fixed_by(self, key: str) -> Inputs:
        """The inputs that each "cell", or each "state", fixes."""
        every = torch.arange(self.sizes[key], device=self.cells.device)
        if key == "state":
            return self(every)
        return {"cell": every, "action": self.cells[1]} | self(self.cells[0])


class Measurements(nn.Module):
    """What every reader of measurements has in common."""

    points: Tensor
    scale: Tensor

    def __init__(self, points: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.register_buffer("scale", scale)
        self.register_buffer("points", points, persistent=False)
        self.sizes = {"arrival": 2 * len(scale) + 1, "lost_from": len(scale)}

    def of_moves(self, rows: Observed, wanted: set[str]) -> Inputs:
        inputs = {}
        if "arrival" in wanted:
            there = self.points[rows["arrival"] // 2] * self.scale
            inputs["arrival"] = torch.cat([there, there.square() / 2, rows["arrival"][:, None] % 2], 1)
        if "lost_from" in wanted:
            inputs["lost_from"] = rows["lost"][:, None] * self.points[rows["state"]] * self.scale
        return inputs


class Lines(Measurements):
    codes: Tensor  # [A, A]: 1, and the actions' contrasts
    curves: Tensor  # [m, bumps]

    def __init__(self, features: Representation, actions: int, bumps: int) -> None:
        assert isinstance(features, GaussianFeatures)
        super().__init__(features.points, torch.full_like(features.points[0], SLOPE))
        codes, kernel = Levels(actions).basis.float(), features.with_bumps(bumps)
        codes[:, 1:] *= INTERPLAY * actions**0.5
        curves = torch.cat([kernel(part)[:, 1 + len(self.scale) :].float() for part in kernel.every_state()])
        self.register_buffer("codes", codes, persistent=False)
        self.register_buffer("curves", curves - curves.mean(0), persistent=False)
        self.sizes |= {"line_state": len(self.scale), "line_cell": len(self.scale) * actions}
        self.sizes |= {"curves": curves.shape[1]} if bumps else {}

    def forward(self, state: Tensor, action: Tensor | None = None) -> Inputs:
        points = self.points.index_select(0, state) * self.scale
        inputs = {"line_state": points, "curves": self.curves.index_select(0, state)}
        return inputs if action is None else inputs | {"line_cell": outer(self.codes[action], points)}


class Trunk(Measurements):
    def __init__(
        self, features: Representation, actions: int, outcomes: bool, encoder: Network | None
    ) -> None:
        assert features.points is not None
        if encoder is None:
            assert isinstance(features, GaussianFeatures)
            super().__init__(features.points, scale := network_scale(features))
            self.first: nn.Module = nn.Sequential(first := nn.Linear(len(scale), width := WIDTH), nn.SiLU())
        else:
            super().__init__(features.points, torch.ones_like(features.points[0]))
            self.first, width = own_network(encoder, "encoder", features.points)
        self.sizes |= {"deep_state": LAST_WIDTH, "deep_cell": LAST_WIDTH}
        self.state = nn.Sequential(nn.Linear(width, LAST_WIDTH), nn.SiLU())
        self.joint = nn.Linear(width, LAST_WIDTH) if outcomes else None
        self.action = nn.Embedding(actions, LAST_WIDTH) if outcomes else None
        if encoder is None:
            # Inputs are scaled already, and the default would shrink them again by their number.
            nn.init.normal_(first.weight, std=float(scale.square().sum()) ** -0.5)

    def forward(self, state: Tensor, action: Tensor | None = None) -> Inputs:
        hidden = self.first(self.points.index_select(0, state) * self.scale)
        inputs = {"deep_state": self.state(hidden)}
        if action is not None and self.joint is not None and self.action is not None:
            code = action @ self.action.weight if action.is_floating_point() else self.action(action)
            inputs["deep_cell"] = nn.functional.silu(self.joint(hidden) + 0.3 * code)
        return inputs
