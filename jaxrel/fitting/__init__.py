"""`estimate` and the fleet scheduler, on arrays."""
