"""Rain as a latent Gaussian field: its map to amounts, and draws of its hidden values."""
