"""Long-run off-policy evaluation from logs with a hidden confounder.

Treating earns 1 and frailty costs 2. Staff mostly treat the frail, and the logs hold only two noisy readings
of frailty. Always treating is worth 0 a step, although in the logs it seems to lose 0.6:

    >>> import numpy as np
    >>> import torchope
    >>> random = np.random.default_rng(0)
    >>> frail = random.random(5000) < 0.5
    >>> treated, first, second = frail ^ (random.random((3, 5000)) < [[0.2], [0.1], [0.1]])
    >>> logs = {
    ...     "state": random.integers(2, size=5000),
    ...     "action": np.where(treated, "treat", "wait"),
    ...     "reward": random.normal(treated - 2 * frail, 0.5),
    ...     "proxy_1": first,
    ...     "proxy_2": second,
    ... }
    >>> model = torchope.fit(logs, seed=0)
    >>> result = model.evaluate({"state": [0, 1], "action": ["treat", "treat"]}, ratio="kernel")
    >>> print(f"{result.estimate:z.1f} against {result.estimates['unadjusted'].value:.1f}")
    0.0 against -0.6
"""

from typing import TYPE_CHECKING, Any

from torchope.base.errors import TorchopeError
from torchope.base.lazy import lazily

if TYPE_CHECKING:
    from torchope.logs import Logs
    from torchope.model import Model, fit, load
    from torchope.results import Comparison, Result

__all__ = ["Comparison", "Logs", "Model", "Result", "TorchopeError", "fit", "load"]

_find = lazily(
    __name__, {"logs": ["Logs"], "model": ["Model", "fit", "load"], "results": ["Comparison", "Result"]}
)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version("torchope")
    return _find(name)


def __dir__() -> list[str]:
    return __all__
