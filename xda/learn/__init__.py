"""Forecast models learned from data."""
