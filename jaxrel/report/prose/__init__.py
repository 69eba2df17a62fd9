"""Each model's fit in sentences, cautions and pictures. Importing this registers them."""

from . import covariates, laws, lifetimes, markov_switching, repairable, warranty, wrappers

__all__ = ["covariates", "laws", "lifetimes", "markov_switching", "repairable", "warranty", "wrappers"]
