"""Data assimilation for xarray."""

__version__ = "0.1.0"
