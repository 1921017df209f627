# A confounder that persists: at each step it is drawn afresh with probability alpha.
title: ModelWin
env:
  name: modelwin
  behavior: 0.7
policy: 0.1
alpha: [0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0]
trajectories: [10, 100, 1000]
repetitions: 50
