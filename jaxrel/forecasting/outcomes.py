"""What the engines for parts and for repairable units give back.

The first of the `series` is all failures on record; the model's kinds follow, if they were asked for.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from ..data.packing import padded
from ..fitting.batch import thread_pool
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


def in_dozens(edges: Float[np.ndarray, "units times"]) -> Float[np.ndarray, "units more"]:
    """With the last time repeated, so that tables of about as many periods share a program."""
    count = edges.shape[1]
    return padded(edges.T, 0, 1 if count == 1 else -(-count // 12) * 12).T


def with_total(
    by_kind: Float[np.ndarray, "... kinds more"], times: np.ndarray, hides_failures: bool = False
) -> Float[np.ndarray, "... series times"]:
    recorded = by_kind[..., : -1 if hides_failures else None, :].sum(axis=-2, keepdims=True)
    return np.concatenate([recorded, by_kind], axis=-2)[..., : len(times)]


def on_threads(function: Callable[[int], T], starts: Iterable[int], threads: int) -> Iterator[T]:
    """In order, with only a few results held at a time."""
    starts, pool = list(starts), thread_pool(threads)
    for first in range(0, len(starts), 8 * threads):
        yield from pool.map(carried(function), starts[first : first + 8 * threads])
