"""The test systems."""
