"""A learned term in a known model (Gottwald and Reich 2021)."""
