"""Many simulated data sets as one table, each a group of it, for bootstraps and studies."""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..core.plans import EventPlan, LifePlan, Plan
from ..core.simulation import assemble, first_capacity, larger_capacity, overflowed
from ..data import Data, Lifetimes, Rows
from ..data.groups import Groups
from ..data.table import Index, evolve
from ..fitting.problem import Problem
from ..fitting.program import program
from ..kernels.target import target
from .fitted import Fitted

DRAW_CELLS = 1 << 17  # rows drawn in one call
BATCH_CELLS = 1 << 20  # rows simulated and fitted at a time


class Sources(NamedTuple):
    """Models to simulate from, each with its plan and its own stream of random numbers. The plans share a shape."""

    problem: Problem
    values: Float[np.ndarray, "sources entries"]
    plans: Plan
    streams: Int[np.ndarray, "sources"]
    resolution: float | None = None

    @property
    def units(self) -> int:
        return self.plans[0].shape[1]

    @property
    def batch(self) -> int:
        """Replications to hold at a time."""
        return max(1, BATCH_CELLS // (self.units * max(first_capacity(self.plans), 1)))

    def take(self, index: Index) -> "Sources":
        plans = jax.tree.map(lambda leaf: leaf[index], self.plans)
        return self._replace(values=self.values[index], plans=plans, streams=self.streams[index])


def _draw(problem: Problem, capacity: int, seed: jax.Array, _: None, lane: tuple) -> Rows:
    stream, number, values, plan = lane
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), stream), number)
    return problem.holding(values).draw(key, plan, capacity)


def replicate(sources: Sources, which: Index, numbers: Index, seed: int) -> tuple[Data, Groups]:
    """Replication `numbers[i]` of source `which[i]`. It depends on nothing else, so batches can be cut anywhere."""

    def chunk(start: int, width: int, capacity: int) -> Rows:
        index = np.minimum(np.arange(start, start + width), len(which) - 1)
        _, values, plans, streams, _ = sources.take(which[index])
        lane = (streams.astype(np.uint32), numbers[index].astype(np.uint32), values, plans)
        return program(_draw, sources.problem, capacity)(np.asarray(seed), None, lane)

    capacity = first_capacity(sources.plans)
    with jax.enable_x64(True):
        while True:
            width = int(np.clip(DRAW_CELLS // (sources.units * max(capacity, 1)), 1, 256))
            width = -(-width // len(target().devices)) * len(target().devices)
            parts = [chunk(start, width, capacity) for start in range(0, len(which), width)]
            if not any(map(overflowed, parts)):
                break
            capacity = larger_capacity(capacity, sources.units)
    rows = jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(which)], *parts)
    plans = sources.plans._replace(covariates=jax.tree.map(lambda leaf: leaf[which], sources.plans.covariates))
    if isinstance(plans, LifePlan) and plans.batch is not None:
        plans = plans._replace(batch=plans.batch[which])
    data = assemble(rows, plans, sources.resolution)
    groups = Groups.of_size(sources.units, len(which))
    return _counted(data, groups) if isinstance(data, Lifetimes) and sources.units > 64 else (data, groups)


def _counted(parts: Lifetimes, groups: Groups) -> tuple[Lifetimes, Groups]:
    """Neighbouring survivors that are alike as one row with a count. Most parts in the field are such."""
    opens = parts.failed | np.roll(parts.failed, 1)
    opens[groups.bounds[:-1]] = True
    for column in (each for each in (parts.time, parts.entry, parts.covariates, parts.batch) if each is not None):
        opens[1:] |= (column[1:] != column[:-1]).reshape(parts.size - 1, -1).any(axis=1)
    if 4 * len(rows := np.flatnonzero(opens)) > parts.size:
        return parts, groups
    counted = evolve(parts.take(rows, labelled=False), count=np.diff(rows, append=parts.size).astype(float))
    return counted, Groups(np.searchsorted(rows, groups.bounds))


def stream_of(name: object) -> int:
    return zlib.crc32(str(name).encode())


def fitted_sources(fitted: Fitted, chosen: Index) -> Iterator[tuple[Index, Sources]]:
    """The chosen groups' fits with their data's designs, gathered by shape. Streams follow the groups' names."""
    for start in range(0, len(chosen), 4096):
        alike: dict[tuple, list] = {}
        for group in chosen[start : start + 4096]:
            plan = fitted.model.design_like(fitted.data_of(np.array([group]), labelled=False))
            timed = isinstance(plan, EventPlan) and bool(np.any(plan.gap > 0))
            shape = (timed, *(None if leaf is None else leaf.shape for leaf in plan))
            alike.setdefault(shape, []).append((group, plan))
        for members in alike.values():
            groups = np.array([group for group, _ in members])
            plans = jax.tree.map(lambda *leaves: np.stack(leaves), *(plan for _, plan in members))
            streams = np.array([stream_of(None if fitted.names is None else fitted.names[g]) for g in groups])
            yield groups, Sources(fitted.problem, fitted.values[groups], plans, streams, fitted.data.resolution)
