"""Scores and advice."""
