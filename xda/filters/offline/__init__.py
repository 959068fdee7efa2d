"""Analyses without a model."""
