"""Constraints, one loop driver, and the solvers it runs."""
