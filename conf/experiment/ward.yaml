# Every method against the number of trajectories, under strong confounding.
title: Ward  # Heads its figures
env:
  name: ward  # A world with discrete states
  confounding: 1.0  # The confounder's pull on the logged action, from 0 to 5
policy: treat  # The policy to evaluate, one of the world's own
trajectories: [10, 30, 100, 300, 1000]  # The sizes of the logs
repetitions: 50  # Seeds at each size
neural_trajectories: [10, 100, 1000]  # The sizes at which the neural path runs too
neural_repetitions: 25  # Its seeds; 0 leaves it out
