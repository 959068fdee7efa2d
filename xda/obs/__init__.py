"""Readers, quality control and observation operators."""
