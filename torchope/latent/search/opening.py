"""The form to train first, from statistics of the proxies that cost next to nothing.

If U is graded, the proxies' normal scores are about jointly normal, and so is their sum. A few levels leave
that sum flat-topped or skewed, which Jarque and Bera's test sees. If U lasts, one proxy's residual on the
state goes with another's at the step before, which no error of a single proxy would explain.
"""

from dataclasses import replace

import torch
from scipy.special import chdtri
from torch import Tensor

from torchope.base.settings import Settings
from torchope.features.encoding import standardised
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.columns.observations import Observation
from torchope.latent.columns.plan import Plan
from torchope.latent.columns.summaries import predicted
from torchope.latent.form import Form

ROWS, NORMAL_ROWS = 20_000, 3_000  # no real column is normal to the precision of many more
FEWEST_VALUES, LEAST_PAIRS = 4, 30
FEW_NODES, BLURRED = 11, 0.15  # at that variance, so many nodes lie two standard deviations apart
LEVEL, SIGNIFICANT, LEAST_CORRELATION = 1e-3, 4.0, 0.05


def opening_form(plan: Plan, data: Transitions, features: Representation, settings: Settings) -> Form:
    """A table's forms are quick to try in turn, and a network's are worth no guess. So this is for lines."""
    form, data = plan.form, data.take(slice(ROWS))
    ordered = [proxy for proxy in plan.proxies if _is_ordered(proxy, data)]
    if not form.linear or plan.labelled or len(ordered) < 2:
        return form
    scores = torch.stack([_normal_scores(proxy.values(data), settings.seed) for proxy in ordered], 1)
    scores = standardised(scores - predicted(scores, data, features))
    variances, axes = torch.linalg.eigh(scores.T @ scores / len(scores))
    scores = scores * axes[:, -1]
    if settings.kind == settings.levels == "auto" and _is_normal(scores[:NORMAL_ROWS].sum(1)):
        # By Spearman and Brown's formula, this is about the variance of U given the proxies.
        blurred = float(variances[:-1].mean() / variances[-1]) > BLURRED
        form = replace(form, continuous=True, nodes=FEW_NODES if blurred else None)
    return form.adding("lasts") if settings.lasts == "auto" and _recurs(scores, data.follows) else form


def _is_ordered(proxy: Observation, data: Transitions) -> bool:
    names = data.evidence.proxy_columns[proxy.column].categories if proxy.source == "proxy" else None
    return not names or (len(names) >= FEWEST_VALUES and not any(isinstance(name, str) for name in names))


def _normal_scores(values: Tensor, seed: int) -> Tensor:
    """Ties are broken at random, and what is missing gets 0."""
    present = (~values.isnan()).nonzero()[:, 0]
    present = present[torch.randperm(len(present), generator=torch.Generator().manual_seed(seed))]
    ranks = torch.empty_like(values[present])
    ranks[values[present].argsort(stable=True)] = torch.arange(len(present)).to(ranks) + 0.5
    return torch.zeros_like(values).index_put((present,), torch.special.ndtri(ranks / len(present)))


def _is_normal(values: Tensor) -> bool:
    skew, kurtosis = (float(standardised(values).pow(power).mean()) for power in (3, 4))
    return len(values) / 6 * (skew**2 + (kurtosis - 3) ** 2 / 4) < chdtri(2, LEVEL)


def _recurs(scores: Tensor, follows: Tensor) -> bool:
    if follows.sum() < LEAST_PAIRS:
        return False
    now, before = scores[follows], scores.roll(1, 0)[follows]
    products = (now * (before.sum(1, keepdim=True) - before)).sum(1) / (scores.shape[1] - 1)
    return float(products.mean()) > max(
        SIGNIFICANT * float(products.std()) / len(products) ** 0.5, LEAST_CORRELATION
    )
