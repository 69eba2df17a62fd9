"""The two kinds of table, and their packing into padded blocks."""

from .events import Events
from .lifetimes import Lifetimes
from .packing import Rows
from .table import evolve

Data = Events | Lifetimes

__all__ = ["Data", "Events", "Lifetimes", "Rows", "failures_in", "without_causes"]


def failures_in(data: Data) -> float:
    return float(data.failures.sum() if isinstance(data, Events) else data.counts @ data.failed)


def without_causes(data: Data) -> Data:
    return evolve(data, cause=None, labels=evolve(data.labels, causes=()))
