# Error in the posterior: each noise is the standard deviation added to its log-odds.
title: GridWorld
env:
  name: gridworld
  behavior: 0.7
policy: 0.1
noise: [0.0, 0.1, 0.25, 0.5, 1.0, 2.0]
trajectories: [10, 100, 1000]
repetitions: 50
