name: neural  # A latent model learns the posterior from the logs
kind: discrete  # discrete or continuous
levels: 2  # How many values a discrete confounder takes, or auto
steps: null  # Training steps of the latent model (default: chosen from the logs)
