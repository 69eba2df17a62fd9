"""Models of repairable units whose state follows from their events."""
