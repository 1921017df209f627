# The same as gridworld, with a logging policy that reaches the goal.
title: GridWorld, behaviour 0.3
env:
  name: gridworld
  behavior: 0.3
policy: 0.1
trajectories: [10, 30, 100, 300, 1000]
repetitions: 50
neural_trajectories: [10, 100, 1000]
neural_repetitions: 5
