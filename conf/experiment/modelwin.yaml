# Every method against the number of trajectories, in the paper's first world.
title: ModelWin  # Heads its figures
env:
  name: modelwin  # A world with discrete states
  behavior: 0.7  # The logging policy's parameter
policy: 0.1  # The policy to evaluate, one of the world's own
trajectories: [10, 30, 100, 300, 1000]  # The sizes of the logs
repetitions: 50  # Seeds at each size
neural_trajectories: [10, 100, 1000]  # The sizes at which the neural path runs too
neural_repetitions: 25  # Its seeds; 0 leaves it out
