"""What the engines for parts and for repairable units give back.

The first of the `series` is all failures on record; the model's kinds follow, if they were asked for.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from ..fitting.batch import thread_pool
from ..fitting.scheduler import cores
from ..kernels.target import carried
from .counts import CountLaw

T = TypeVar("T")


class Outcomes(NamedTuple):
    """By each time: for each draw, the chance in each class of `trials`; or, without those, each future's count."""

    cumulative: Float[np.ndarray, "draws series times *classes"]
    trials: Float[np.ndarray, "classes"] | None = None

    def law(self, series: int, time: int, single: bool = False) -> CountLaw:
        found = self.cumulative[:, series, time] - (self.cumulative[:, series, time - 1] if single and time else 0)
        return CountLaw.of_samples(found) if self.trials is None else CountLaw.of_binomials(self.trials, found)


class Expected(NamedTuple):
    """At the estimates."""

    total: Float[np.ndarray, "series times"]
    each: Float[np.ndarray, "units"]  # by the last time, for one unit or part
    chance: Float[np.ndarray, "units"]  # that it fails at all


def padded(tree: T, start: int, width: int) -> T:
    """So many entries from `start`, with the last repeated to fill up."""
    return jax.tree.map(lambda leaf: leaf[np.minimum(np.arange(start, start + width), len(leaf) - 1)], tree)


def on_all_cores(function: Callable[[int], T], starts: Iterable[int]) -> Iterator[T]:
    """In order, with only a few results held at a time."""
    starts, pool = list(starts), thread_pool(cores())
    for first in range(0, len(starts), 8 * cores()):
        yield from pool.map(carried(function), starts[first : first + 8 * cores()])
