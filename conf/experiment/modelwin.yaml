# Every method against the number of trajectories, in the paper's first world.
title: ModelWin
env:
  name: modelwin
  behavior: 0.7
policy: 0.1
trajectories: [10, 30, 100, 300, 1000]
repetitions: 50
neural_trajectories: [10, 100, 1000]
neural_repetitions: 25
