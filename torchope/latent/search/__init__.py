"""From the logs to a trained latent model: its form, its training, and what is known of its soundness."""
