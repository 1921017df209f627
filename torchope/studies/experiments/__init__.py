"""The paper's experiments: repeated runs in simulated worlds, their tables and their figures."""

from torchope.studies.experiments.reproduction import reproduce

__all__ = ["reproduce"]
