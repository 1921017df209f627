"""A trained network as one more term of a bridge, which then serves every target and objective.

The closed form's terms stay beside it. They take out its errors along their own directions, and give the
weights, so that what is left of those errors counts only to second order.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.base.runtime import Runtime, seeded
from torchope.estimators.bridge.design import Design
from torchope.estimators.bridge.first_stage import FirstStage
from torchope.features.folds import Folds
from torchope.features.grouping import chunks, fingerprint
from torchope.features.regressions import ridge

FOLDS, JUDGED, PIECE = 5, 2_000, 2_048


@dataclass(frozen=True, eq=False)
class NeuralTerm:
    logged: Tensor  # [n]: b(S, A, W)
    by_action: Tensor  # [n, A]: b(S, a, W)
    instrument: Tensor  # [n]: b(S, A, w), at the w that the state, the action and Z foretell


def neural_term(
    design: Design, stage: FirstStage, outcome: Tensor, seed: int, runtime: Runtime, name: str
) -> NeuralTerm:
    """`outcome` is what the bridge is to foretell, on the design's sample."""
    # Lightning takes seconds to load.
    from torchope.estimators.bridge.game import BridgeModule, Moments
    from torchope.training.steps import train

    data, sample = design.data, design.sample
    lines = [slice(1, 1 + factor.linear) for factor in (design.state, design.action, stage.outcome)]
    state, action = design.state.values[:, lines[0]][data.state], design.action.values[:, lines[1]].float()
    w, z = stage.outcome.values[:, lines[2]], stage.action.values[:, 1:]
    inputs, instruments = (torch.cat([state, action, side.float()], 1) for side in (w, z))
    spread = outcome.std().clamp_min(1e-300)
    weight = (data.weight * data.outcome_weight)[sample].float()
    rows = Moments(inputs[sample], instruments[sample], ((outcome - outcome.mean()) / spread).float(), weight)
    held = Folds.of(data, seed, FOLDS).of_row[sample] == 0
    with seeded(seed, runtime.device):
        module = BridgeModule(rows.take((~held).nonzero()[:, 0]), rows.take(held.nonzero()[:JUDGED, 0]), seed)
    train(module, runtime, name, fingerprint(name, seed, *vars(rows).values()))

    def known(part: Tensor | slice) -> Tensor:
        return torch.cat([design.controls(part), z[part]], 1)

    slopes, choices, found = ridge(known(sample), w[sample], 1e-6), design.choices[:, lines[1]].float(), []
    for part in chunks(len(data), PIECE):
        foretold = torch.cat([state[part], action[part], (known(part) @ slopes).float()], 1)
        every = inputs[part, None].repeat(1, len(choices), 1)
        every[:, :, state.shape[1] : state.shape[1] + choices.shape[1]] = choices
        found.append([module.bridge(one) for one in (inputs[part], every, foretold)])
    return NeuralTerm(*(torch.cat(parts) for parts in zip(*found, strict=True)))
