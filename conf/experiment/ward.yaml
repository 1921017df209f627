# Every method against the number of trajectories, under strong confounding.
title: Ward
env:
  name: ward
  confounding: 1.0
policy: treat
trajectories: [10, 30, 100, 300, 1000]
repetitions: 50
neural_trajectories: [10, 100, 1000]
neural_repetitions: 25
