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

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from torchope._errors import TorchopeError
    from torchope._logs import Logs
    from torchope._model import Model, fit, load
    from torchope._result import Comparison, Result

__all__ = ["Comparison", "Logs", "Model", "Result", "TorchopeError", "fit", "load"]

_HOMES = {
    "Comparison": "_result",
    "Logs": "_logs",
    "Model": "_model",
    "Result": "_result",
    "TorchopeError": "_errors",
    "fit": "_model",
    "load": "_model",
}


def __getattr__(name: str) -> _typing.Any:
    if name == "__version__":
        return _importlib.import_module("importlib.metadata").version("torchope")
    # Imported on first use, so that --help and mistakes answer before torch has loaded.
    if name not in _HOMES:
        raise AttributeError(f"module 'torchope' has no attribute {name!r}")
    return getattr(_importlib.import_module(f"torchope.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
