"""Which variable is the time, the place, the level, a flag or an error: for text and NetCDF."""
