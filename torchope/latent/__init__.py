"""The posterior φ over the confounder U, and the behaviour policy π_b. Nothing here knows a target.

`LatentModule` trains a `LatentNetwork` by `negative_log_likelihood`, and the stage gives a `Posterior`.
"""

from typing import TYPE_CHECKING

from torchope.base.lazy import lazily

if TYPE_CHECKING:
    from torchope.latent.known import oracle_posterior
    from torchope.latent.likelihood import negative_log_likelihood
    from torchope.latent.module import LatentModule
    from torchope.latent.network import LatentNetwork
    from torchope.latent.posterior import Posterior, importance

__all__ = [
    "LatentModule",
    "LatentNetwork",
    "Posterior",
    "importance",
    "negative_log_likelihood",
    "oracle_posterior",
]
__getattr__ = lazily(
    __name__,
    {
        "module": ["LatentModule"],
        "network": ["LatentNetwork"],
        "likelihood": ["negative_log_likelihood"],
        "posterior": ["Posterior", "importance"],
        "known": ["oracle_posterior"],
    },
)
