"""Optimal interpolation: the analysis of a single state."""
