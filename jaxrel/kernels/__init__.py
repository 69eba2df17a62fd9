"""Recursions on plain arrays. All work under `jit`, `vmap` and `grad`, in the caller's precision."""

from .ages import age_filter, age_smoother
from .exponential import matrix_exponential
from .markov import markov_filter, markov_path, markov_smoother

__all__ = ["age_filter", "age_smoother", "markov_filter", "markov_path", "markov_smoother", "matrix_exponential"]
