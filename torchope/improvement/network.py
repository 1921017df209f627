"""A network that gives, at any state, what a policy does at the logged states that are like it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import torch
from torch import nn

from torchope.base.runtime import seeded
from torchope.improvement.menu import Menu
from torchope.logs.rows import Column, Rows
from torchope.policies.learned.conditions import Clause, allowed, amounts
from torchope.policies.learned.forms import Input, Network, encoded
from torchope.policies.views import holds_text

WIDTH, STEPS, BATCH, RATE = 32, 600, 512, 0.02
MOST_CATEGORIES = 64
TAIL = 1e-3  # of a column's values, at each end, that count as the last one kept


def fitted_network(
    rows: Rows,
    menu: Menu,
    states: pd.DataFrame,
    chances: np.ndarray,
    seed: int,
    forbidden: tuple[Clause, ...],
) -> Network:
    """By cross entropy with `chances`, [n, A]."""
    inputs = tuple(term for column in rows.own_columns for term in _inputs(column, states))
    points, wanted = (torch.as_tensor(array).float() for array in (encoded(inputs, states), chances))
    barred = -1e4 * torch.as_tensor(~allowed(forbidden, states, menu.actions))
    with seeded(seed), torch.enable_grad():
        layers = [nn.Linear(*sizes) for sizes in pairwise([points.shape[1], WIDTH, WIDTH, len(menu.actions)])]
        network = nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])
        optimiser = torch.optim.Adam(network.parameters(), RATE, fused=True)
        for step, batch in enumerate(torch.randint(len(points), (STEPS, BATCH))):
            optimiser.param_groups[0]["lr"] = RATE * (1 - step / STEPS)
            optimiser.zero_grad()
            nn.functional.cross_entropy(network(points[batch]) + barred[batch], wanted[batch]).backward()
            optimiser.step()
    weights = tuple(
        (layer.weight.detach().double().numpy().T, layer.bias.detach().double().numpy()) for layer in layers
    )
    return Network(menu.actions, forbidden, inputs, weights, menu.doses)


def _inputs(column: Column, states: pd.DataFrame) -> Iterator[Input]:
    if column.categories:
        usual = states[column.name].value_counts().index[:MOST_CATEGORIES]
        yield Input(column.name, tuple(sorted(usual.tolist(), key=str)))
    if not holds_text(column):
        values = amounts(states, column.name)
        low, high = map(float, np.quantile(values, [TAIL, 1 - TAIL]))
        values, kept = values.clip(low, high), Input(column.name, low=low, high=high)
        yield replace(kept, centre=float(values.mean()), scale=float(values.std()) if high > low else 1.0)
