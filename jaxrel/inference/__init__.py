"""Information, intervals and tests, on arrays."""
