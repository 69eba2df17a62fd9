"""What holds for both kinds of table, with JAX or without."""

from typing import TypeVar

from .plain_events import BaseEvents
from .plain_lifetimes import BaseLifetimes
from .table import evolve

D = TypeVar("D", bound=BaseEvents | BaseLifetimes)


def failures_in(data: BaseEvents | BaseLifetimes) -> float:
    return float(data.failures.sum() if isinstance(data, BaseEvents) else data.counts @ data.failed)


def without_causes(data: D) -> D:
    return evolve(data, cause=None, labels=evolve(data.labels, causes=()))
