# Error in the posterior: each noise is the standard deviation added to its log-odds.
title: GridWorld  # Heads its figures
env:
  name: gridworld  # A world with discrete states
  behavior: 0.7  # The logging policy's parameter
policy: 0.1  # The policy to evaluate, one of the world's own
noise: [0.0, 0.1, 0.25, 0.5, 1.0, 2.0]  # One run at each
trajectories: [10, 100, 1000]  # The sizes of the logs
repetitions: 50  # Seeds at each size
