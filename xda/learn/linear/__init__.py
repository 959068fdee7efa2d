"""Linear models with latent variables (Tandeo et al. 2023)."""
