"""What holds for both kinds of table."""

from .events import Events
from .lifetimes import Lifetimes
from .table import evolve

Data = Events | Lifetimes


def failures_in(data: Data) -> float:
    return float(data.failures.sum() if isinstance(data, Events) else data.counts @ data.failed)


def without_causes(data: Data) -> Data:
    return evolve(data, cause=None, labels=evolve(data.labels, causes=()))
