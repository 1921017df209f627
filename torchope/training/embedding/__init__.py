"""Learning what an embedding or a picture foretells."""
