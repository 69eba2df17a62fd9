"""Each model's fit in sentences, cautions and pictures. Importing this registers them."""

from . import covariates, health, laws, lifetimes, markov_switching, repairable, warranty, wrappers

__all__ = ["covariates", "health", "laws", "lifetimes", "markov_switching", "repairable", "warranty", "wrappers"]
