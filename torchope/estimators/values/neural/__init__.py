"""Features of the state that a network learns, for values that the fixed ones cannot follow.

`unexplained` tests whether to train, `network` and `module` do so, and `features` turns the last layer into a
kernel's features and judges them. Every target's values are then solved for exactly, as with the fixed ones.
"""
