"""Models of repairable units with a hidden state, and their filters."""
