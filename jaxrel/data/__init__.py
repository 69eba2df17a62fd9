"""The two kinds of table, and their packing into padded blocks. Names load on first use, so reading needs no JAX."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
