"""The comparison with d3rlpy and SCOPE-RL, which run in an environment of their own."""
