"""Reading: bytes to typed `cells`, cells to `roles` by their `evidence`, roles to `tables`. And writing."""
