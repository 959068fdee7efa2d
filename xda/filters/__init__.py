"""One analysis step, and the loops around it."""
