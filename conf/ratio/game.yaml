name: game  # The ratio d is trained against a critic h, where the closed form fails
moment: flow  # flow, or the paper's stationary
steps: null  # Training steps of the game (default: as the closed form's faults call for)
