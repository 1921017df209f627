"""From a model of outcomes to a better policy of the state, and to a network or a tree that stands for it."""
