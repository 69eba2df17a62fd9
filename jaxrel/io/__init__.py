"""Reading, in three steps: bytes to typed `cells`, cells to `roles`, roles to `tables`. And writing."""
