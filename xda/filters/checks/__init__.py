"""Checks of the observations against the prior, which need no names: only the numbers."""
