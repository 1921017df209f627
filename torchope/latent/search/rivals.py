"""Where the logs do not single out one model: the furthest from it, each way, that fit about as well.

The proxies are held ever weaker, or ever stronger, and the rest is fitted again. Without proxies it is the
confounder's sway over the action that is held.
"""

import torch

from torchope.latent.learned import Learned
from torchope.latent.module import log_likelihoods
from torchope.latent.search.fitting import Fitter

LADDERS = {"weaker": (0.8, 5), "stronger": (1.6, 2)}  # the first rung's factor, and the rungs
RIVAL_LOSS = 2e-3  # log likelihood a row that a rival may give up and still fit about as well


def unidentified_rivals(fitter: Fitter, model: Learned) -> list[Learned]:
    sample = model.rows.take(fitter.searched)
    least = float(log_likelihoods(model.network, sample).mean()) - RIVAL_LOSS - 3 / len(model.data)
    rivals = []
    for way, (factor, rungs) in LADDERS.items():
        furthest = model
        for rung in range(1, rungs + 1):
            rival = _held(fitter, furthest, factor)
            fitter.train(rival, f"{way} rival {rung}", share=0.4)
            if log_likelihoods(rival.network, sample).mean() >= least:
                furthest = rival
            else:
                factor **= 0.5
        rivals += [furthest] * (furthest is not model)
    return rivals


def _held(fitter: Fitter, model: Learned, factor: float) -> Learned:
    """A copy in which the differences between levels in one head are scaled, and then stay."""
    copy = fitter.untrained(model.form, model)
    network = copy.network
    network.plan = model.network.plan
    for term in network.terms("proxy" if network.plan.proxies else "action"):
        by_function = term.weight.data.view(len(term.weight), network.basis.shape[1], -1)
        by_function[:, 1:] *= factor
        term.hold(torch.arange(term.weight.shape[1]) >= by_function.shape[2])
    return copy
