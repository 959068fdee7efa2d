"""Ensembles that are stored as one file, or one set of files, for each member."""
