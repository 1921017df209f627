"""What is unsure in the fitted latent model, and how that reaches an estimate."""
