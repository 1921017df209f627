"""Which columns of the logs the latent model explains, and how it reads them."""
