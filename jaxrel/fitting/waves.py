"""Spreading work over a fleet: groups are bucketed by shape, cut into waves, and run on threads or a cluster.

A wave is the unit of memory, of remote work and of checkpoints. Lanes never interact, so results do not depend on
how the waves fall.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from ..data import Data, Events
from ..data.groups import Groups
from ..data.packing import (
    BLOCK,
    Bucket,
    block_cuts,
    buckets,
    common_layout,
    large_stacks,
    small_stacks,
    with_every_column,
)
from ..data.table import NO_LABELS, Index, Layout, evolve
from ..runtime.cluster import Cluster
from ..runtime.devices import target
from ..runtime.jobs import Arrays, Job, Resources, run_jobs
from .batch import Batch
from .pooled import PooledBatch
from .problem import MANY_PARAMETERS, Problem

Task = Callable[[Batch, Arrays], Arrays]

WAVE_LANES = 16_384
WAVE_CELLS = 1 << 21
WAVE_MATRICES = 1 << 25  # entries in the lanes' Hessians, which the host holds between rounds
THREAD_ROWS, INTEGRATED_ROWS = 1 << 17, 1 << 10  # of a pooled group, that are worth a thread of their own


class Sharing(NamedTuple):
    """How a wave is worked on."""

    dtype: str
    threads: int
    lanes: int  # for each group
    parts: int = 1  # into which a pooled group's blocks are dealt
    cluster: Cluster | None = None  # that holds them


def _stacks(problem: Problem, data: Data, bounds: Index, layout: Layout | None, parts: int = 1) -> tuple[tuple, tuple]:
    if layout is None:
        return large_stacks(data, problem.skeleton.known_extents(data), parts)
    stacks, layouts = small_stacks(data, bounds, layout)
    return (with_every_column(stacks[0]),) if layout.common else stacks, layouts


def _part(data: Data, groups: Groups, chosen: Index) -> tuple[Data, Index]:
    """The data of the `chosen` groups, and the bounds of those in it."""
    return data if groups.size == 1 else groups.part(data, chosen), np.append(
        0, np.cumsum(groups.bounds[chosen + 1] - groups.bounds[chosen])
    )


def _run_wave(
    task: Task, problem: Problem, data: Data, bounds: Index, layout: Layout | None, inputs: Arrays, sharing: Sharing
) -> Arrays:
    dtype, threads, lanes, parts, cluster = sharing
    with jax.enable_x64(dtype == "float64"):
        stacks, layouts = _stacks(problem, data, bounds, layout, parts)
        if parts > 1:
            return task(PooledBatch(problem, stacks, layouts, threads, cluster), inputs)
        return task(Batch(problem, stacks, layouts, threads, lanes), inputs)


def packed_batches(problem: Problem, data: Data, groups: Groups, resources: Resources) -> list[tuple[Index, Batch]]:
    """All the groups at once, for work that passes over them thousands of times: each batch, after its groups."""
    data = jax.tree.map(np.asarray, evolve(data, labels=NO_LABELS))
    found = buckets(data, groups, problem.skeleton.known_extents(data), problem.skeleton.breadth, work=32)
    return [
        (chosen, Batch(problem, *_stacks(problem, *_part(data, groups, chosen), layout), resources.slots))
        for chosen, layout in found
    ]


def _parts(problem: Problem, rows: int, resources: Resources) -> int:
    """Among how many workers, devices or threads to share one large group."""
    if problem.for_residuals or (resources.executor and not resources.on_dask):
        return 1
    if resources.on_dask:
        return min(resources.slots, -(-rows // BLOCK))
    if target().resident or problem.space.size > MANY_PARAMETERS:
        return len(target().devices)
    return int(np.clip(rows // (INTEGRATED_ROWS if problem.skeleton.integrates else THREAD_ROWS), 1, resources.slots))


def _tiles(problem: Problem, data: Data, resources: Resources) -> int:
    """Into how many parts of two blocks to cut a large group, or 0. Such parts share one program, whatever the size of
    their group; that repays the extra calls where each block is a numerical integral."""
    here = not (resources.executor or target().resident or problem.for_residuals)
    if not (here and problem.skeleton.integrates and isinstance(data, Events) and 2 * data.longest <= BLOCK):
        return 0
    alike = problem.skeleton.known_extents(data) is None and problem.space.size <= MANY_PARAMETERS
    return len(block_cuts(data.offsets, BLOCK)) // 2 * alike


def _waves(found: list[Bucket], lanes: int, entries: int, resources: Resources) -> Iterator[Bucket]:
    scale = 8 if target().accelerator else 1
    for groups, layout in found:
        cells = 1 if layout is None else max(layout.length, layout.steps * layout.width)
        limits = (WAVE_LANES * scale // lanes, WAVE_CELLS * scale // cells, WAVE_MATRICES // (lanes * entries**2 or 1))
        size = max(1, min(resources.chunk or len(groups), *limits))
        count = -(-len(groups) // size)
        # Even shares for the workers, except where a resumed run must find the same waves again.
        if len(groups) * lanes > 1024 and resources.store is None:
            count = min(len(groups), -(-count // resources.slots) * resources.slots)
        yield from (Bucket(part, layout) for part in np.array_split(groups, count))


def map_groups(
    task: Task, problem: Problem, data: Data, groups: Groups, inputs: Arrays, resources: Resources, lanes: int = 1
) -> Arrays:
    """`task` on every group. `lanes` is how many lanes the task runs for a group."""
    data = jax.tree.map(np.asarray, evolve(data, labels=NO_LABELS))
    extents = problem.skeleton.known_extents(data)
    # A user's own model may tell by an absent column or event what the data are like.
    shares = problem.as_shipped and not resources.bulk and not problem.skeleton.integrates
    common = common_layout(data, groups, extents, lanes) if shares else None
    breadth = problem.skeleton.breadth
    found = [Bucket(np.arange(groups.size), common)] if common else list(buckets(data, groups, extents, breadth))
    waves = list(_waves(found, lanes, problem.space.entries, resources))
    threads = 1 if resources.executor else max(1, resources.slots // len(waves))
    sharing = Sharing(resources.dtype, threads, 1 if resources.bulk else lanes)
    if groups.size == 1 and waves[0].layout is None and (parts := _parts(problem, data.rows, resources)) > 1:
        cluster = Cluster(resources.executor) if resources.on_dask else None
        sharing, resources = sharing._replace(parts=parts, cluster=cluster), replace(resources, executor=None)

    def job(wave: Bucket) -> Job:
        def arguments() -> tuple:
            part, bounds = _part(data, groups, wave.groups)
            chosen = {name: values[wave.groups] for name, values in inputs.items()}
            tiles = 0 if wave.layout else _tiles(problem, part, resources)
            return task, problem, part, bounds, wave.layout, chosen, sharing._replace(parts=tiles or sharing.parts)

        return Job(hashlib.sha256(wave.groups.tobytes()).hexdigest()[:24], len(wave.groups), _run_wave, arguments)

    results: Arrays = {}
    for position, result in run_jobs([job(wave) for wave in waves], resources):
        for name, values in result.items():
            if name not in results:
                kind = float if values.dtype.kind == "f" else values.dtype
                results[name] = np.empty((groups.size, *values.shape[1:]), kind)
            results[name][waves[position].groups] = values
    return results
