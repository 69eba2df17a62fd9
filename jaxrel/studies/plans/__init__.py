"""Plans for life tests: for a wanted precision, or to demonstrate a requirement."""
