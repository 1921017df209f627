"""Q(s, u, a) as a network of the state and the action itself, for values that fixed features cannot follow.

`unexplained` tests whether to train. `actions` makes the inputs, `network` and `module` fit a head to each
target by fitted Q evaluation, and `trial` judges the result. `last_layer` then solves for the exact values.
"""
