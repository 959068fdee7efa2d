"""The update of an ensemble at each site, on arrays."""
