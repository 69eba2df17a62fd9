"""Lifetime laws, nonparametric estimates, phase-type laws and systems."""
