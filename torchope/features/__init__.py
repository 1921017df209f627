"""The logs as tensors Z = (S, A, S'), and the features of a state.

Discrete and continuous states differ here, and every later stage reads them through these features.
"""
