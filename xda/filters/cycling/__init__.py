"""Forecast and analysis in turn."""
