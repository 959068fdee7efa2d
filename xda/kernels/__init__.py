"""Numerics on plain arrays, with no xarray."""
