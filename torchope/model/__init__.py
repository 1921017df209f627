"""The stages joined up: `fit` takes logs to a `Model`, which takes policies to results."""

from torchope.model.model import Model, fit, load

__all__ = ["Model", "fit", "load"]
