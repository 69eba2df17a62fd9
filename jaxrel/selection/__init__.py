"""Choosing between fits: nested tests, the number of hidden states, and rankings."""
