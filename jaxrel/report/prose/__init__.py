"""Each model's fit in sentences, cautions and pictures. Importing this registers them."""

from . import laws, lifetimes, markov_switching, repairable, wrappers

__all__ = ["laws", "lifetimes", "markov_switching", "repairable", "wrappers"]
