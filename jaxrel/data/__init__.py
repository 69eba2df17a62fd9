"""The two kinds of table, and their packing into padded blocks."""

from .events import Events
from .lifetimes import Lifetimes
from .packing import Rows

Data = Events | Lifetimes

__all__ = ["Data", "Events", "Lifetimes", "Rows"]
