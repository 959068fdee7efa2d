"""Random feature maps from noisy data (Gottwald and Reich 2021)."""
