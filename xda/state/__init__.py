"""Labels to arrays and back, coordinates, units and time."""
