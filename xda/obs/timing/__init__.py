"""When each observation is compared with the ensemble, and which analysis uses it."""
