"""Models that are built around another."""
