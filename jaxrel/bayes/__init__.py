"""Priors, posterior draws, and partial pooling."""
