"""A policy's ratio and weights, summed up for the report and for TensorBoard."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchope.model.fitted import Fitted
from torchope.training.board import Board

Grid = tuple[int, int] | None


def for_report(fitted: Fitted, table: Tensor, ratio: Tensor, weights: Tensor) -> dict[str, Any]:
    rows = fitted.data.presence
    acting = fitted.posterior.prior @ table if table.shape[1] > 1 else table[:, 0]
    return {
        "histograms": {"ratio": _histogram(ratio[rows > 0], rows[rows > 0]), "weights": _histogram(weights)},
        "action_shares": rows * ratio @ acting / (rows * ratio).sum().clamp_min(1e-300),
    }


def on_board(
    board: Board, fitted: Fitted, name: str, ratio: Tensor, weights: dict[str, Tensor], grid: Grid
) -> None:
    for tag, values in ({"ratio": ratio[fitted.data.state]} | weights).items():
        board.histogram(f"{name}/{tag}", values)
    if grid and fitted.data.logged_state is None:
        cells = ratio.new_full((grid[0] * grid[1],), torch.nan)
        names = torch.tensor(fitted.logs._rows.state_columns[0].categories, device=cells.device)
        cells[names[fitted.data.states[:, 0].long()]] = ratio
        board.grid(f"{name}/ratio_over_the_grid", cells.view(grid))


def _histogram(values: Tensor, rows: Tensor | None = None) -> dict[str, Any]:
    span, weights = (0.0, max(float(values.max()), 1.0)), None if rows is None else rows.cpu().numpy()
    counts, edges = np.histogram(values.cpu().numpy(), 30, span, weights=weights)
    return {"edges": edges, "counts": counts.round().astype(np.int64)}
