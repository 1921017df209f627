# A confounder that persists: at each step it is drawn afresh with probability alpha.
title: ModelWin  # Heads its figures
env:
  name: modelwin  # A world with discrete states
  behavior: 0.7  # The logging policy's parameter
policy: 0.1  # The policy to evaluate, one of the world's own
alpha: [0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0]  # One run at each
trajectories: [10, 100, 1000]  # The sizes of the logs
repetitions: 50  # Seeds at each size
neural_trajectories: [1000]  # The sizes at which the neural path runs too
neural_repetitions: 10  # Its seeds; 0 leaves it out
