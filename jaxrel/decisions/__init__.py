"""Priors, and choices of repair and maintenance."""
