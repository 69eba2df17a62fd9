"""One large group whose blocks are shared out among devices, threads or the workers of a cluster.

Everything about a sample is a sum over its blocks. So a lane function runs twice: on each part up to where it asks for
such a sum, and then once more here, with the parts' sums added up in place of the data.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from ..data.table import Index, Layout
from ..models.base.sample import Sample, Tally
from ..runtime.cluster import Cluster, retried
from ..runtime.devices import target
from ..runtime.microbatches import end_to_end, runs_of
from ..runtime.program import SPLIT, Program, on_devices, program
from ..solvers.driver import Solver
from ..solvers.em import AcceleratedEM
from ..solvers.lbfgs import LimitedMemoryBFGS
from .batch import Batch, advance_once, prepare_lane
from .problem import Problem

T = TypeVar("T")


class _SumNeeded(Exception):
    """Raised while tracing, with this part's share of the next sum."""


class _KnownSums:
    """A `Summable` of the sums that are `known` so far."""

    def __init__(self, known: tuple[Tally, ...], part: Sample | None) -> None:
        self.known, self.part = list(known), part

    def total(self, function: Callable) -> PyTree:
        if self.known:
            return self.known.pop(0).sums
        raise _SumNeeded(self.part and Tally(self.part.total(function), {}))

    def tally(self, function: Callable) -> Tally:
        if self.known:
            return self.known.pop(0)
        raise _SumNeeded(self.part and self.part.tally(function))


def _replay(function: Callable, *arguments: Any) -> tuple[Tally | None, PyTree]:
    """(this part's share of the next sum, None), or (None, the result) once no more sums are wanted."""
    *static, shared, part, (lane, known) = arguments
    try:
        return None, function(*static, shared, _KnownSums(known, part), lane)
    except _SumNeeded as wanted:
        return wanted.args[0], None


def _replaying(function: functools.partial) -> Program:
    # EM's loops over a part are the same small ones as in any other batch.
    return program(
        _replay, function.func, *function.args, whole=any(isinstance(v, AcceleratedEM) for v in function.args)
    )


def _prepared(problem: Problem, layouts: tuple[Layout, ...], x64: bool, stacks: tuple) -> Sample:
    with jax.enable_x64(x64):
        sample = program(prepare_lane, problem.generic, layouts)(None, None, stacks)
        return jax.device_put(sample, on_devices(SPLIT)) if target().resident else sample


def _shares(function: functools.partial, x64: bool, shared: PyTree, lanes: tuple, parts: Sample) -> Tally:
    """For each lane, the share of each of these parts: there is one for each device here."""
    replaying, devices = _replaying(function), len(target().devices)
    with jax.enable_x64(x64):
        found = [
            replaying(shared, parts, jax.tree.map(lambda leaf: leaf[np.full(devices, n)], lanes))[0]  # noqa: B023
            for n in range(len(jax.tree.leaves(lanes)[0]))
        ]
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *found) or Tally({}, {})


def _on_first_device(function: Callable[[PyTree], T], argument: PyTree) -> T:
    with jax.default_device(target().devices[0]):
        return function(argument)


class PooledBatch(Batch):
    """The first axis of `stacks` runs over the parts of the one group."""

    def __init__(
        self, problem: Problem, stacks: tuple, layouts: tuple[Layout, ...], threads: int, cluster: Cluster | None
    ) -> None:
        self.cluster, self.stacks, self.x64 = cluster, stacks if cluster else (), jax.enable_x64.value
        super().__init__(problem, stacks, layouts, threads)
        self.groups, self.width = 1, 4 * len(target().devices)

    def _prepared(self, stacks: tuple) -> list:
        together, prepare = len(target().devices), functools.partial(_prepared, self.problem, self.layouts, self.x64)
        parts = [
            self._take(stacks, run) for run in runs_of(1 if self.cluster else together, np.arange(len(stacks[0][0])))
        ]
        if self.cluster is None:
            return self._each(prepare, parts)
        return [self.cluster.submit(_on_first_device, prepare, part) for part in parts]

    def _on_each_part(self, function: Callable[[Sample], Tally]) -> list[Tally]:
        if (cluster := self.cluster) is None:
            return self._each(function, self.sample)

        def scatter_again() -> None:
            self.sample = self._prepared(self.stacks)

        work = functools.partial(_on_first_device, function)
        return retried(
            lambda: cluster.client.gather([cluster.apply(work, part) for part in self.sample]), scatter_again
        )

    def map(self, function: Program, shared: PyTree, groups: Index | None, lanes: PyTree, width: int = 0) -> PyTree:
        if groups is None:
            return super().map(function, shared, None, lanes)
        lane_function, known, result = function.function, list[Tally](), None
        while result is None:
            work = functools.partial(_shares, lane_function, self.x64, shared, (lanes, tuple(known)))
            sums, peaks = end_to_end(self._on_each_part(work))
            with np.errstate(all="ignore"):
                known.append(
                    Tally(*(jax.tree.map(f, v) for f, v in ((_added, sums), (lambda v: v.max(axis=0), peaks))))
                )
            result = super().map(_replaying(lane_function), shared, None, (lanes, tuple(known)))[1]
        return result

    def _map_light(self, function: Program, shared: PyTree, groups: Index, lanes: np.ndarray, width: int) -> np.ndarray:
        return self.map(function, shared, groups, lanes)

    def solvers(self, method: str) -> list[Solver]:
        """A line search would pass over the data many times within one step."""
        return [each for each in super().solvers(method) if not isinstance(each, LimitedMemoryBFGS)]

    def _advancing(self, solver: Solver) -> Program:
        return program(advance_once, self.problem.generic, solver)


def _added(shares: np.ndarray) -> np.ndarray:
    return shares.sum(axis=0, dtype=shares.dtype)
