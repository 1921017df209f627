"""The model's posterior, bent as far as held-out labels ask.

Rows are picked by what they show, so the labelled ones tell of p(u | row) with no weights.
"""

import torch
from torch import Tensor

from torchope.features.grouping import chunks, subsample
from torchope.features.regressions import minimise

PENALTIES = (100.0, 10.0, 1.0)
SAMPLE, FOLDS, FAINTEST = 20_000, 3, 1e-4


def calibrated(belief: Tensor, basis: Tensor, terms: Tensor, label: Tensor, stretch: Tensor) -> Tensor:
    """q(u) ∝ belief(u)^power · exp(terms · weights · basis(u)), or `belief` if that predicts no better."""
    rows = (label >= 0).nonzero()[:, 0]
    rows = rows[subsample(len(rows), SAMPLE, 0, rows.device)]
    logs, basis = belief.clamp_min(FAINTEST).log().float(), basis.float()
    terms = torch.nn.functional.pad(terms, (1, 0), value=3.0)
    stretch = stretch[rows].unique_consecutive(return_inverse=True)[1]

    def bent(weights: Tensor, rows: Tensor | slice) -> Tensor:
        tilt = terms[rows] @ weights[1:].view(terms.shape[1], -1) @ basis.T
        return (logs[rows] * (1 + weights[0]) + tilt).log_softmax(1)

    def likelihood(weights: Tensor, rows: Tensor) -> Tensor:
        return bent(weights, rows).gather(1, label[rows, None])[:, 0]

    def fit(rows: Tensor, penalty: float) -> Tensor:
        weights = none.clone().requires_grad_()
        minimise(lambda: 0.5 * penalty * weights.square().sum() - likelihood(weights, rows).sum(), weights)
        return weights.detach()

    none = logs.new_zeros(1 + terms.shape[1] * basis.shape[1])
    chosen, best = None, 0.0
    for penalty in PENALTIES:
        gain = -likelihood(none, rows)
        for fold in range(FOLDS):
            held = stretch % FOLDS == fold
            gain[held] += likelihood(fit(rows[~held], penalty), rows[held])
        if gain.sum() <= best:
            break
        chosen, best = penalty, float(gain.sum())
    if chosen is None:
        return belief
    weights = fit(rows, chosen)
    return torch.cat([bent(weights, part).double().softmax(1) for part in chunks(len(belief))])
