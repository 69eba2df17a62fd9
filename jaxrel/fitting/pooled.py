"""One large group whose blocks are shared out among devices, threads or the workers of a cluster.

Everything about a sample is a sum over its blocks. So a lane function runs twice: on each part up to where it asks for
such a sum, and then once more here, with the parts' sums added up in place of the data.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np

from ..core.sample import Sample, Tally
from ..data.table import Index, Layout
from ..kernels.target import carried, target
from ..solvers.driver import Solver
from ..solvers.em import AcceleratedEM
from ..solvers.lbfgs import LimitedMemoryBFGS
from .batch import Batch, advance_once, prepare_lane, thread_pool
from .problem import Problem
from .program import SPLIT, Program, on_devices, program


class Cluster(Protocol):
    """A Dask client. It works a lost result out again from what it was made of."""

    def submit(self, function: Callable, *args: object, pure: bool) -> Any: ...

    def gather(self, futures: list) -> list: ...


class _Wanted(Exception):
    """Raised while tracing, with this part's share of the next sum."""


class _Recital:
    """A `Summable` of the sums that are `known` so far."""

    def __init__(self, known: tuple[Tally, ...], part: Sample | None) -> None:
        self.known, self.part = list(known), part

    def total(self, function: Callable) -> object:
        if self.known:
            return self.known.pop(0).sums
        raise _Wanted(self.part and Tally(self.part.total(function), {}))

    def tally(self, function: Callable) -> Tally:
        if self.known:
            return self.known.pop(0)
        raise _Wanted(self.part and self.part.tally(function))


def _recite(function: Callable, *arguments: Any) -> tuple[Tally | None, object]:
    """(this part's share of the next sum, None), or (None, the result) once no more sums are wanted."""
    *static, shared, part, (lane, known) = arguments
    try:
        return None, function(*static, shared, _Recital(known, part), lane)
    except _Wanted as wanted:
        return wanted.args[0], None


def _reciting(function: functools.partial) -> Program:
    # EM's loops over a part are the same small ones as in any other batch.
    return program(
        _recite, function.func, *function.args, whole=any(isinstance(v, AcceleratedEM) for v in function.args)
    )


def _prepared(problem: Problem, layouts: tuple[Layout, ...], x64: bool, stacks: tuple) -> Sample:
    with jax.enable_x64(x64):
        sample = program(prepare_lane, problem, layouts)(None, None, stacks)
        return jax.device_put(sample, on_devices(SPLIT)) if target().resident else sample


def _shares(function: functools.partial, x64: bool, shared: object, lanes: tuple, parts: Sample) -> Tally:
    """For each lane, the share of each of these parts: there is one for each device here."""
    reciting, devices = _reciting(function), len(target().devices)
    with jax.enable_x64(x64):
        found = [
            reciting(shared, parts, jax.tree.map(lambda leaf: leaf[np.full(devices, n)], lanes))[0]  # noqa: B023
            for n in range(len(jax.tree.leaves(lanes)[0]))
        ]
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *found) or Tally({}, {})


def _on_a_worker(function: Callable, argument: object) -> object:
    """A worker's part goes to its first device."""
    with jax.default_device(target().devices[0]):
        return function(argument)


class PooledBatch(Batch):
    """The first axis of `stacks` runs over the parts of the one group."""

    def __init__(
        self, problem: Problem, stacks: tuple, layouts: tuple[Layout, ...], threads: int, cluster: Cluster | None
    ) -> None:
        self.cluster = cluster
        super().__init__(problem, stacks, layouts, threads)
        self.groups, self.width = 1, 4 * len(target().devices)

    def _prepared(self, stacks: tuple) -> list:
        together = 1 if self.cluster else len(target().devices)
        parts = [self._take(stacks, np.arange(n, n + together)) for n in range(0, len(stacks[0][0]), together)]
        return self._on_each(functools.partial(_prepared, self.problem, self.layouts, jax.enable_x64.value), parts)

    def _on_each(self, function: Callable, parts: list) -> list:
        if self.cluster is None:
            return list(thread_pool(self.threads).map(carried(function), parts))
        return [self.cluster.submit(functools.partial(_on_a_worker, function), part, pure=False) for part in parts]

    def map(self, function: Program, shared: object, groups: Index | None, lanes: object, width: int = 0) -> Any:
        if groups is None:
            return super().map(function, shared, None, lanes)
        lane_function, known, result = function.function, list[Tally](), None
        while result is None:
            work = functools.partial(_shares, lane_function, jax.enable_x64.value, shared, (lanes, tuple(known)))
            found = self._on_each(work, self.sample)
            sums, peaks = jax.tree.map(
                lambda *v: np.concatenate(v), *(self.cluster.gather(found) if self.cluster else found)
            )
            with np.errstate(all="ignore"):
                known.append(
                    Tally(*(jax.tree.map(f, v) for f, v in ((_added, sums), (lambda v: v.max(axis=0), peaks))))
                )
            result = super().map(_reciting(lane_function), shared, None, (lanes, tuple(known)))[1]
        return result

    def _map_light(self, function: Program, shared: object, groups: Index, lanes: np.ndarray, width: int) -> np.ndarray:
        return self.map(function, shared, groups, lanes)

    def solvers(self, method: str) -> list[Solver]:
        """A line search would pass over the data many times within one step."""
        return [each for each in super().solvers(method) if not isinstance(each, LimitedMemoryBFGS)]

    def _advancing(self, solver: Solver) -> Program:
        return program(advance_once, self.problem, solver)


def _added(shares: np.ndarray) -> np.ndarray:
    return shares.sum(axis=0, dtype=shares.dtype)
