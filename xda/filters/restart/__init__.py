"""Cycling runs that are stored as they go, and can resume."""
