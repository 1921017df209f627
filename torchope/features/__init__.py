"""The logs as tensors Z = (S, A, S'), and the features of a state.

Discrete and continuous states differ here, and every later stage reads them through these features.
"""

from torchope.features.encoding import state_features
from torchope.features.transitions import Transitions, transitions_of

__all__ = ["Transitions", "state_features", "transitions_of"]
