name: game  # The ratio d is trained against a critic h
moment: flow  # flow, or the paper's stationary
steps: null  # Training steps of the game (default: until it has converged)
