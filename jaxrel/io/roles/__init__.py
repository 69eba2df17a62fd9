"""From cells to roles: which column holds what, what its words mean, and what looks suspicious."""
