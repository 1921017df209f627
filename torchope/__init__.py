"""Long-run off-policy evaluation from logs with a hidden confounder."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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


def __getattr__(name: str) -> Any:
    # Imported on first use, so that --help and mistakes answer before torch has loaded.
    if name not in _HOMES:
        raise AttributeError(f"module 'torchope' has no attribute {name!r}")
    return getattr(import_module(f"torchope.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
