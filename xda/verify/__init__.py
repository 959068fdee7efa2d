"""Scores, advice and plots."""
