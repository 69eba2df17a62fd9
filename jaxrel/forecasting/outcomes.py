"""What the engines for parts and for repairable units give back.

The first of the `series` is all failures on record; the model's kinds follow, if they were asked for.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from ..data.packing import padded
from ..errors import check_limit
from ..fitting.batch import thread_pool
from ..runtime.devices import carried
from .counts import CountLaw
from .scenario import Service

T = TypeVar("T")
FEWEST_PAIRS = 128  # of a draw of the parameters and a factor
STEPS = 1 << 25  # events on all the futures of a forecast, past which it takes fewer futures
CENTRES, MOST_AVERAGED = 2048, 1 << 26  # draws over which expected values are averaged; and the cells of that work
FAR = 100  # times the longest record


class Outcomes(NamedTuple):
    """The failures up to each time, for each draw of the parameters.

    With `trials`, the count is Σ Binomial(trials, cumulative) over the classes. Without, `cumulative` is a simulated
    count.
    """

    cumulative: Float[np.ndarray, "draws series times *classes"]
    trials: Float[np.ndarray, "classes"] | None = None

    def law(
        self, series: int, time: int, single: bool = False, factors: Float[np.ndarray, "factors"] | None = None
    ) -> CountLaw:
        """Each draw's rate is multiplied by one of the `factors`."""
        found = self.cumulative[:, series, time] - (self.cumulative[:, series, time - 1] if single and time else 0)
        if factors is None:
            return CountLaw.of_samples(found) if self.trials is None else CountLaw.of_binomials(self.trials, found)
        factors = np.resize(factors, max(len(found), FEWEST_PAIRS))
        found = found[np.arange(len(factors)) % len(found)]
        if self.trials is not None:
            return CountLaw.of_binomials(self.trials, found * factors[:, None])
        # Failures are thinned, or more are added, as is exact for a Poisson process.
        generator = np.random.default_rng(0)
        kept = generator.binomial(np.round(found).astype(int), np.minimum(factors, 1))
        return CountLaw.of_samples(kept + generator.poisson(np.maximum(factors - 1, 0) * found.mean()))


class Expected(NamedTuple):
    """At the estimates; or, for a fit that has draws, averaged over those."""

    total: Float[np.ndarray, "series times"]
    each: Float[np.ndarray, "units"]  # by the last time, for one unit or part
    chance: Float[np.ndarray, "units"]  # that it fails at all
    planned: tuple[float, float] = (0.0, 0.0)  # the PMs and the replacements that a routine does, by the last time
    elasticity: float = 1.0  # of the count in a factor on the hazard; below 1 where a failure prevents later ones
    noise: float = 0.0  # of simulation: the typical relative standard error of `each`
    by_time: Float[np.ndarray, "units times"] | None = None  # `each` by every time, for repairable units


def check_work(each: float, total: float, service: Service) -> None:
    """Refuse a simulation in which one unit has `each` failures, and the fleet `total` events, if it would not end."""
    check_limit("failures of one unit in a simulated forecast", each, "Shorten the horizon.")
    if service.exposure.max() > FAR * service.data.unit_ends().max():
        check_limit("events in a forecast far beyond the record", total, "Shorten the horizon.")


def averaged(function: Callable[[np.ndarray], np.ndarray], centres: np.ndarray, cells: int) -> np.ndarray:
    """The mean over the `centres` of a function of several at once, which makes so many `cells` for each."""
    width = min(len(centres), 1 << max(18 - cells.bit_length(), 0))
    count = min(len(centres), max(MOST_AVERAGED // cells, FEWEST_PAIRS)) // width
    return np.asarray(sum(function(each).mean(axis=0) for each in np.split(centres[: count * width], count))) / count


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
